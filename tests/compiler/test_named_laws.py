"""Each row of the table of laws is read, drawn and documented as it says."""

import pytest

import mdsl
from mdsl.core.named_laws import LAWS
from tests.support import ROOT

ARGUMENTS = {
    "uniform(S)": "1..3",
    "interpolate(x, Grid)": "1.5, 1..3",
    "mvnormal(mean, covariance)": "0, [[1, 0], [0, 1]]",
}
FORMS = {form: False for law in LAWS.values() if law.listed for form in law.listed.split(" or ")}
FORMS |= {law.sampled: True for law in LAWS.values() if law.sampled}


@pytest.mark.parametrize(("form", "sampled"), FORMS.items())
def test_a_law_is_what_the_table_says(form, sampled):
    name, ones = form.partition("(")[0], ", ".join("1" for _ in form.split(","))
    law = f"{name}({ARGUMENTS.get(form, ones)})"
    model = mdsl.compile(f"stages 2  samples 2  stage 2 {{ random d[1..2] ~ {law}  maximize sum(d) }}")
    assert (model._tree.sampled, model.solve().status) == (sampled, "optimal")
    assert f"`{name}(" in (ROOT / "docs/language.md").read_text()
    with pytest.raises(mdsl.ModelError, match="is given 4 arguments"):
        mdsl.compile(f"stages 2  samples 2  stage 2 {{ random d ~ {name}(1, 1, 1, 1) }}")


def test_a_model_that_samples_nothing_is_told_of_every_sampled_law():
    with pytest.raises(mdsl.ModelError) as raised:
        mdsl.compile("stages 1").replicate(2)
    assert {form: form in str(raised.value) for form in FORMS} == FORMS
