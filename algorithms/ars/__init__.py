"""Adaptive rejection sampling: exact, independent draws from the posterior of one unknown.

After L. Martino and J. Míguez, "An adaptive accept/reject sampling algorithm for posterior
probability distributions". Sections and equations cited in this package are that paper's.

    potential = Potential([Observed(Nonlinearity("x**2"), y=4.0, noise=Gaussian(0.1))])
    draws = sample(Envelope(NormalMixture(0.0, 3.0), potential), 1000, rng)

In reading order: `potential` (section 2), `partition` (3.1), `bounds` (3.2 and 3.3), `envelope`
and `sampler` (4), `filters` (5).
"""

from nextshot.algorithms.ars.envelope import Envelope
from nextshot.algorithms.ars.filters import FilterStep, accept_reject_filter, bootstrap_filter
from nextshot.algorithms.ars.noise import Gaussian, Laplace, Noise
from nextshot.algorithms.ars.nonlinearity import Nonlinearity
from nextshot.algorithms.ars.potential import Observed, Potential
from nextshot.algorithms.ars.priors import LogUniform, NormalMixture, Prior, Uniform
from nextshot.algorithms.ars.sampler import Draws, EnvelopeError, SamplingError, sample
from nextshot.algorithms.ars.transition import Transition

__all__ = [
    "Draws",
    "Envelope",
    "EnvelopeError",
    "FilterStep",
    "Gaussian",
    "Laplace",
    "LogUniform",
    "Noise",
    "Nonlinearity",
    "NormalMixture",
    "Observed",
    "Potential",
    "Prior",
    "SamplingError",
    "Transition",
    "Uniform",
    "accept_reject_filter",
    "bootstrap_filter",
    "sample",
]
