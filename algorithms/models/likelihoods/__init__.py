"""The kinds of noise, by their name in a config. A new kind is one file, and one entry here."""

from nextshot.algorithms.models.likelihoods.base import Likelihood
from nextshot.algorithms.models.likelihoods.binomial import BinomialLikelihood
from nextshot.algorithms.models.likelihoods.gaussian import GaussianLikelihood
from nextshot.algorithms.models.likelihoods.poisson import PoissonLikelihood

__all__ = ["LIKELIHOODS", "Likelihood", "kinds_that_take"]

LIKELIHOODS: dict[str, Likelihood] = {
    "binomial": BinomialLikelihood(),
    "gaussian": GaussianLikelihood(),
    "poisson": PoissonLikelihood(),
}


def kinds_that_take(field: str) -> str:
    """For a message about `shots` or `sigma` in the wrong place."""
    return " or ".join(f'"{name}"' for name, each in LIKELIHOODS.items() if each.field == field)
