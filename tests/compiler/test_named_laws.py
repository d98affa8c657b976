"""Each row of the table of laws is read, drawn and documented as it says."""

import pytest

import mdsl
from mdsl.core.named_laws import LAW_FORMS
from tests.support import ROOT

ARGUMENTS = {"uniform(S)": "1..3", "mvnormal(mean, covariance)": "0, [[1, 0], [0, 1]]"}


@pytest.mark.parametrize("form", LAW_FORMS, ids=lambda form: form.written)
def test_a_law_is_what_the_table_says(form):
    law = f"{form.name}({ARGUMENTS.get(form.written, ', '.join('1' * form.arguments))})"
    model = mdsl.compile(f"stages 2  samples 2  stage 2 {{ random d[1..2] ~ {law}  maximize sum(d) }}")
    assert (model._tree.sampled, model.solve().status) == (form.kind == "sampled", "optimal")
    assert f"`{form.name}(" in (ROOT / "docs/language.md").read_text()


def test_a_model_that_samples_nothing_is_told_of_every_sampled_law():
    with pytest.raises(mdsl.ModelError) as raised:
        mdsl.compile("stages 1").replicate(2)
    assert all((form.written in str(raised.value)) == (form.kind == "sampled") for form in LAW_FORMS)
