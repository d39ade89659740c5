"""Each engine in a closed loop through Mosquitto, against the exact posterior."""

import numpy as np
import pytest

from nextshot.adapters.instrument import Instrument
from support.brokers import Mosquitto
from support.daemons import Daemon
from support.waiting import PATIENCE

ENGINES = ["auto", "rejection", "population", "ars"]
RATE, SIGMA, STEPS = 0.7, 0.05, 25
STREAM = """
[streams.{engine}]
engine = "{engine}"
noise = "gaussian"
sigma = {sigma}
seed = 3
stop.measurements = {steps}
settings.t = {{ min = 0.1, max = 10.0 }}
models.decay = {{ formula = "exp(-rate*t)", parameters.rate.uniform = [0.1, 2.0] }}
"""


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    folder = tmp_path_factory.mktemp("engines")
    streams = "".join(STREAM.format(engine=each, sigma=SIGMA, steps=STEPS) for each in ENGINES)
    with Mosquitto(folder) as broker, Daemon(folder, streams, broker.url) as running:
        yield running


@pytest.mark.parametrize("engine", ENGINES)
def test_an_engine_reaches_the_posterior_of_the_measurements_it_asked_for(daemon, engine):
    rng, grid = np.random.default_rng(0), np.linspace(0.1, 2.0, 20_001)
    log_posterior = np.zeros_like(grid)
    with Instrument(engine, daemon.url, timeout=PATIENCE) as stream:
        for design in stream:
            t = design.settings["t"]
            value = rng.normal(np.exp(-RATE * t), SIGMA)
            log_posterior -= 0.5 * ((value - np.exp(-grid * t)) / SIGMA) ** 2
            stream.tell(design.settings, value)
        estimate = stream.estimate()
    weights = np.exp(log_posterior - log_posterior.max())
    mean = np.average(grid, weights=weights)
    sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    found = estimate.models["decay"].parameters["rate"]
    assert estimate.count == STEPS
    assert found.mean == pytest.approx(mean, abs=0.4 * sd)
    assert found.sd == pytest.approx(sd, rel=0.25)
    # No design does better than t = 1/rate, where the slope is 1/(e·rate).
    assert sd < 1.3 * SIGMA * np.e * RATE / STEPS**0.5
