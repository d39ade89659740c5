import numpy as np
import pytest

from nextshot.algorithms import Estimator
from nextshot.algorithms.belief import smoothing
from nextshot.algorithms.simulation import SimulatedSystem
from support.streams import estimator, fringe


def smoothed(found, feed):
    smoother = smoothing.Smoother(found.models[0], 0)
    for _ in feed:
        smoother.see(found.belief)
    return smoother.paths()


@pytest.mark.parametrize("most", [2048, 16])
def test_the_path_is_that_of_a_gaussian_process_however_it_is_thinned(most, monkeypatch):
    monkeypatch.setattr(smoothing, "_MOST_TIMES", most)
    priors = {"x": {"normal": [0, 3], "drift": 0.2}, "b": {"normal": [0, 2]}}
    found = estimator("x + b*s", priors, settings={"s": {"values": [-1, 1]}})
    rng = np.random.default_rng(0)
    times, sides = np.r_[0, rng.uniform(0, 2, 149).cumsum()], rng.choice([-1.0, 1.0], 150)
    path = 9 + 0.04 * np.minimum.outer(times, times)
    total = path + 4 * np.outer(sides, sides) + np.eye(150)
    values = rng.multivariate_normal(np.zeros(150), total)
    feed = (found.tell({"s": s}, x, time=t) for s, x, t in zip(sides, values, times, strict=True))
    result = smoothed(found, feed)["x"]

    kept = np.searchsorted(times, result.seconds - 1e-9)
    assert min(most // 2, 150) <= len(kept) <= most + 1
    gain = np.linalg.solve(total, path).T
    sds = np.sqrt(np.diag(path - gain @ path))[kept]
    errors = np.abs((result.mean - (gain @ values)[kept]) / sds)
    assert errors[kept > 20].max() < 0.05
    assert errors.max() < 0.4  # The prior of where it started has no say in the path.
    assert result.sd == pytest.approx(sds, rel=0.05)


def test_the_band_holds_a_drifting_frequency_from_the_start_of_its_search():
    stream, covered = fringe(interval=1.0), []
    stream["models"]["m"]["parameters"]["f"] |= {"drift": 0.002}
    for seed in range(4):
        found, truths = Estimator.from_dict(stream | {"seed": seed}), []
        system = SimulatedSystem(found.config, seed)

        def feed(found=found, system=system, truths=truths):
            for _ in range(200):
                found.absorb(system.measure(found.ask().settings))
                yield truths.append(system.truth["f"])

        path = smoothed(found, feed())["f"]
        assert path.sd[0] < 0.03
        covered += list((path.low < truths) & (truths < path.high))
    assert np.mean(covered) > 0.87
