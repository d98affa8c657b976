"""The table of named laws. The highlighter reads it too, so nothing here imports numpy."""

from __future__ import annotations

from typing import Literal, NamedTuple


class LawForm(NamedTuple):
    """One way to write a law. The forms of a name differ in their number of arguments."""

    written: str
    kind: Literal["listed", "sampled"]  # `sampling.SAMPLERS` draws the second kind
    reading: str  # its case in `LawReader._named`

    @property
    def name(self) -> str:
        return self.written.partition("(")[0]

    @property
    def arguments(self) -> int:
        return self.written.count(",") + 1


LAW_FORMS = (
    LawForm("bernoulli(p)", "listed", "bernoulli"),
    LawForm("binomial(n, p)", "listed", "binomial"),
    LawForm("poisson(mean)", "listed", "poisson"),
    LawForm("poisson(mean, most)", "listed", "poisson"),
    LawForm("uniform(S)", "listed", "members"),
    LawForm("uniform(a, b)", "sampled", "interval"),
    LawForm("normal(mean, sd)", "sampled", "location and scale"),
    LawForm("lognormal(mu, sigma)", "sampled", "location and scale"),
    LawForm("triangular(low, mode, high)", "sampled", "triangular"),
    LawForm("exponential(mean)", "sampled", "positive numbers"),
    LawForm("gamma(shape, scale)", "sampled", "positive numbers"),
    LawForm("beta(a, b)", "sampled", "positive numbers"),
    LawForm("mvnormal(mean, covariance)", "sampled", "multivariate"),
)
LAWS = {law.name: [form for form in LAW_FORMS if form.name == law.name] for law in LAW_FORMS}
