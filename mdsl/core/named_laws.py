"""The table of named laws. The highlighter reads it too, so nothing here imports numpy."""

from typing import NamedTuple


class NamedLaw(NamedTuple):
    reading: str  # its case in `LawReader._named`
    listed: str = ""  # how it is written, where its outcomes are listed
    sampled: str = ""  # and where `sampling.SAMPLERS` draws them


LAWS = {
    "bernoulli": NamedLaw("bernoulli", listed="bernoulli(p)"),
    "binomial": NamedLaw("binomial", listed="binomial(n, p)"),
    "poisson": NamedLaw("poisson", listed="poisson(mean) or poisson(mean, most)"),
    "uniform": NamedLaw("uniform", listed="uniform(S)", sampled="uniform(a, b)"),
    "interpolate": NamedLaw("interpolate", listed="interpolate(x, Grid)"),
    "normal": NamedLaw("location and scale", sampled="normal(mean, sd)"),
    "lognormal": NamedLaw("location and scale", sampled="lognormal(mu, sigma)"),
    "triangular": NamedLaw("triangular", sampled="triangular(low, mode, high)"),
    "exponential": NamedLaw("positive numbers", sampled="exponential(mean)"),
    "gamma": NamedLaw("positive numbers", sampled="gamma(shape, scale)"),
    "beta": NamedLaw("positive numbers", sampled="beta(a, b)"),
    "mvnormal": NamedLaw("mvnormal", sampled="mvnormal(mean, covariance)"),
}
