"""The kinds of noise, by their name in a config. A new kind is one file, and one entry here."""

from nextshot.algorithms.models.likelihoods.base import Likelihood
from nextshot.algorithms.models.likelihoods.binomial import BinomialLikelihood
from nextshot.algorithms.models.likelihoods.custom import CustomLikelihood
from nextshot.algorithms.models.likelihoods.gaussian import GaussianLikelihood
from nextshot.algorithms.models.likelihoods.mixture import Blob, MixtureLikelihood
from nextshot.algorithms.models.likelihoods.multinomial import MultinomialLikelihood
from nextshot.algorithms.models.likelihoods.poisson import PoissonLikelihood

__all__ = ["LIKELIHOODS", "Likelihood", "kinds_that_take", "look_up"]

LIKELIHOODS: dict[str, Likelihood] = {
    "binomial": BinomialLikelihood(),
    "gaussian": GaussianLikelihood(),
    "mixture": MixtureLikelihood(),
    "multinomial": MultinomialLikelihood(),
    "poisson": PoissonLikelihood(),
}


def look_up(name: str, blobs: tuple[Blob, ...]) -> Likelihood:
    """A name that is not listed is that of a Python class. Raises ValueError."""
    if (name == "mixture") != bool(blobs):
        raise ValueError('noise = "mixture" and a table of two blobs go together')
    return MixtureLikelihood(blobs) if blobs else LIKELIHOODS.get(name) or CustomLikelihood(name)


def kinds_that_take(field: str) -> str:
    """For a message about `shots` or `sigma` in the wrong place."""
    return " or ".join(f'"{name}"' for name, each in LIKELIHOODS.items() if each.field == field)
