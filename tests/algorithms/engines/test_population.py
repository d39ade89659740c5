"""The population engine, on the problem that it was made for: tones in noise."""

import numpy as np
import pytest
from scipy import special, stats

from nextshot.algorithms import Estimator
from nextshot.algorithms.models import marginalised

T = np.arange(1.0, 41)
TONES = [(0.11, 1.5, -0.8), (0.128, -1.0, 1.2), (0.37, 0.9, 0.9)]


def model(count, sigma):
    terms = [f"a{i}*cos(2*pi*f{i}*t) + b{i}*sin(2*pi*f{i}*t)" for i in range(count)]
    priors = {f"f{i}": {"uniform": [0, 0.5]} for i in range(count)}
    priors |= {f"{name}{i}": {"normal": [0, 2]} for i in range(count) for name in "ab"}
    priors |= {"s": {"loguniform": [0.05, 3]}} if sigma == "s" else {}
    constraints = [f"f{i} < f{i + 1}" for i in range(count - 1)]
    return {"formula": " + ".join(terms), "parameters": priors, "constraints": constraints}


def estimator(counts, sigma=0.3, **stream):
    models = {str(count): model(count, sigma) for count in counts}
    table = {"noise": "gaussian", "sigma": sigma, "settings": {"t": {"min": 1, "max": 40}}}
    return Estimator.from_dict(
        {**table, "engine": "population", "seed": 0, "models": models, **stream}
    )


def signal(count):
    tones = [
        a * np.cos(2 * np.pi * f * T) + b * np.sin(2 * np.pi * f * T) for f, a, b in TONES[:count]
    ]
    return sum(tones) + 0.3 * np.random.default_rng(count).normal(size=T.size)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_tones_are_counted_by_bayes_factor_with_a_learnt_sigma(count):
    found = estimator([1, 2, 3], sigma="s", particles=1000)
    found.tell({"t": T}, signal(count))
    result = found.estimate()
    assert result.best_model == str(count)
    assert result.models[str(count)].probability > 0.8
    for index, truths in enumerate(TONES[:count]):
        for name, truth in zip("fab", truths, strict=True):
            summary = result.models[str(count)].parameters[f"{name}{index}"]
            assert abs(summary.mean - truth) < 3.5 * summary.sd < 2.5


@pytest.mark.parametrize("as_trace", [True, False])
def test_the_evidence_is_the_integral_of_the_dense_marginal_likelihood(as_trace):
    y, found = signal(1), estimator([1])
    for t, value in [(T, y)] if as_trace else zip(T, y, strict=True):
        found.tell({"t": t}, value)
    grid = np.linspace(0.106, 0.114, 200)
    columns = [np.c_[np.cos(2 * np.pi * f * T), np.sin(2 * np.pi * f * T)] for f in grid]
    dense = [
        stats.multivariate_normal(cov=0.09 * np.eye(40) + 4 * a @ a.T).logpdf(y) for a in columns
    ]
    result = found.estimate().models["1"]
    exact = special.logsumexp(dense) + np.log((grid[1] - grid[0]) / 0.5)
    assert result.log_evidence == pytest.approx(exact, abs=0.15)
    assert result.parameters["f0"].mean == pytest.approx(special.softmax(dense) @ grid, abs=5e-5)


@pytest.mark.parametrize(("noise", "integrates"), [("gaussian", True), ("poisson", False)])
def test_linear_parameters_are_integrated_out_only_under_gaussian_noise(
    noise, integrates, monkeypatch
):
    calls, marginalize = [], marginalised.marginalize
    monkeypatch.setattr(
        marginalised, "marginalize", lambda *a, **k: calls.append(1) or marginalize(*a, **k)
    )
    decay = {
        "formula": "a*exp(-t/T)",
        "parameters": {"a": {"uniform": [0, 500]}, "T": {"uniform": [1, 50]}},
    }
    found = estimator(
        [], sigma=10.0 if noise == "gaussian" else None, noise=noise, models={"m": decay}
    )
    found.tell({"t": T}, np.random.default_rng(0).poisson(200 * np.exp(-T / 15)))
    summary = found.estimate().models["m"].parameters["a"]
    assert abs(summary.mean - 200) < 3 * summary.sd < 30
    assert bool(calls) == integrates
