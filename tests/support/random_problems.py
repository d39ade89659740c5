"""A seeded family of random lab problems, for simulation-based calibration.

`generate(seed)` gives a stream's table and a truth drawn from exactly its prior. `run(seed)`
simulates it with numpy alone, and places the truth among the estimator's posterior draws. Nothing
in a table depends on its truth, so under an exact posterior the truth is one more draw: its rank is
uniform, and a 95% interval holds it 95% of the time.

A run is *lost* if the truth stands out from all 5,000 draws in either of two ways:

- In some parameter it is over 3 posterior sds from the nearest draw (so about 6.5 from the mean of
  a Gaussian), and no draw is as isolated in any parameter. This is a confident wrong answer.
- It fits the readings better than every draw, by over 3 nats. This is a missed mode, which a broad
  posterior can surround in every parameter. It is not judged after drift, as draws have no path.

Each needs the truth to be the most extreme of 5,001 exchangeable points. So an exact posterior is
lost at most once in 2,500 runs, whatever its shape, and the margins make that far rarer.
"""

import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

from nextshot.algorithms import Estimator

DRAWS, LOST_SDS, LOST_NATS = 5_000, 3.0, 3.0
NOISES = ["binomial", "poisson", "gaussian", "learnt sigma"]
ORDERS = ["closed loop", "sweep", "shuffled", "trace"]
TURN = 2 * np.pi

_IN_TIME = ["decay", "stretched", "fringe", "damped fringe", "saturation", "step", "slope"]
_IN_FREQUENCY = ["lorentzian", "gaussian", "lorentzian", "fringe", "step", "slope"]
_AXES = [  # the setting's start, its span and its unit, and the parts that are met along it
    (0.0, 2e-5, "s", _IN_TIME),
    (0.0, 300.0, "us", _IN_TIME),
    (5e9, 4e6, "Hz", _IN_FREQUENCY),
    (2.84, 0.06, "GHz", _IN_FREQUENCY),
    (-1.0, 2.0, "V", _IN_TIME + _IN_FREQUENCY),
]
_FUNCTIONS = {"exp": np.exp, "cos": np.cos, "tanh": np.tanh, "pi": np.pi}


@dataclass(frozen=True)
class Problem:
    seed: int
    table: dict[str, Any]
    truth: dict[str, float]  # of the unknowns, at the first measurement
    parts: list[str]
    noise: str
    order: str
    readings: int
    periodic: list[str]
    ascending: list[tuple[str, str]]
    drifting: str | None
    rate: float

    @property
    def model(self):
        return self.table["models"]["m"]

    @property
    def drift(self):
        if self.drifting is None:
            return "no drift"
        declared = self.model["parameters"][self.drifting]["drift"]
        return "learnt drift" if isinstance(declared, list) else "known drift"

    def __str__(self):
        noise = f"{self.table['shots']} shots" if self.noise == "binomial" else self.noise
        drift = f", {self.drift} of {self.drifting}" if self.drifting else ""
        return (
            f"{' + '.join(self.parts)} in {self.table['settings']['x']['unit']} "
            f"({' '.join(self.truth)}), {noise}, {self.order} of {self.readings}{drift}"
        )


@dataclass(frozen=True)
class Result:
    problem: Problem
    seconds: float  # of processor time, up to and including the estimate
    ranks: dict[str, float]  # scaled to 0..1
    covered: dict[str, bool]
    chosen: str  # one unknown at random, since those of one run are not independent
    lost: str | None  # how, if it is
    warnings: list[str]


def generate(seed):
    rng = np.random.default_rng([seed, 101])
    noise = str(rng.choice(NOISES, p=[1 / 3, 1 / 3, 1 / 6, 1 / 6]))
    order, unknowns = _pick(rng, ORDERS), int(rng.integers(1, 9))
    readings = round(_log_uniform(rng, 15, 300))
    start, span, unit, menu = _pick(rng, _AXES)
    gain = {"binomial": 1.0, "poisson": _log_uniform(rng, 3, 3000)}.get(noise)
    gain = gain or _pick(rng, [1e-9, 1e-3, 1.0, 1.0, 1e4])

    cycles = _log_uniform(rng, 2, min(40, readings / 3))  # few enough for a sweep to resolve
    draft = _Draft(rng, start, span, readings, cycles, bounded=noise in ("binomial", "poisson"))
    while not draft.parts or len(draft.priors) + len(draft.parts) + 1 < unknowns:
        draft.add_part(_pick(rng, menu))
    formula = draft.add_amplitudes(gain)

    table = {"noise": "gaussian" if noise == "learnt sigma" else noise}
    sigma = gain * _log_uniform(rng, 0.005, 0.2)
    if noise == "binomial":
        table["shots"] = round(_log_uniform(rng, 1, 200))
    elif noise == "gaussian":
        table["sigma"] = sigma
    elif noise == "learnt sigma":
        table["sigma"] = "sigma"
        draft.add_scale("sigma", sigma / 3, sigma * 3)

    priors = draft.priors
    fixable = [name for name in priors if name != "sigma"]
    for name in rng.permutation(fixable)[: len(priors) - unknowns].tolist():
        priors[name] = {"fixed": _draw(priors[name], rng)}
    free = [name for name, prior in priors.items() if "fixed" not in prior]
    ascending = [pair for pair in draft.ascending if set(pair) <= set(free)]
    drifting = _pick(rng, free) if rng.random() < 0.2 else None
    rate = draft.add_drift(drifting) if drifting else 0.0

    constraints = [f"{left} < {right}" for left, right in ascending]
    table |= {
        "seed": int(rng.integers(2**31)),
        "settings": {"x": {"min": start, "max": start + span, "unit": unit}},
        "models": {"m": {"formula": formula, "constraints": constraints, "parameters": priors}},
    }
    if drifting:
        table["interval"] = 1.0
    while True:
        truth = {name: _draw(priors[name], rng) for name in free}
        if all(truth[left] < truth[right] for left, right in ascending):
            break
    periodic = [name for name in draft.phases if name in free]
    return Problem(
        seed, table, truth, draft.parts, noise, order, readings, periodic, ascending, drifting, rate
    )


def run(seed):
    problem, rng = generate(seed), np.random.default_rng([seed, 102])
    started = time.process_time()
    estimator = Estimator.from_dict(problem.table)
    truth, x, y = _experiment(problem, estimator, rng)
    estimate = estimator.estimate()
    seconds = time.process_time() - started

    sample, published = estimator.sample(DRAWS), estimate.models["m"].parameters
    points, ranks, covered = {}, {}, {}  # the truth is the first of the points
    for name, value in truth.items():
        each, low, high = np.r_[value, sample[name]], published[name].low, published[name].high
        if not np.isfinite(each).all():
            raise ValueError(f"a draw of {name} is not finite")
        if name in problem.periodic:
            each = _wrap(each, problem.model["parameters"][name]["uniform"][0])
            value = _wrap(value, low)  # an interval may cross the end of the period
        below, level = np.sum(each < each[0]), np.sum(each == each[0])
        # The random fraction makes the rank continuous, and so exactly uniform.
        ranks[name] = float((below + level * rng.random()) / each.size)
        points[name], covered[name] = each, bool(low <= value <= high)
    lost = _isolated(problem, points) or _fits_better(problem, points, x, y)
    warnings = [warning.code for warning in estimate.health.warnings]
    return Result(problem, seconds, ranks, covered, _pick(rng, list(truth)), lost, warnings)


def uniformity(results):
    """The p-value of the chosen ranks: the worse of two tests, doubled for taking the worse.

    Kolmogorov–Smirnov sees a bias. On the distance from the middle, it sees a wrong width.
    """
    ranks = np.array([result.ranks[result.chosen] for result in results])
    tests = [stats.kstest(each, "uniform") for each in (ranks, np.abs(2 * ranks - 1))]
    return min(1.0, 2 * min(float(test.pvalue) for test in tests))


@dataclass
class _Draft:
    """A formula and its priors, as they are put together."""

    rng: np.random.Generator
    start: float
    span: float
    readings: int
    cycles: float  # at most, across the span; one band for all fringes, so that any order can hold
    bounded: bool  # whether the noise needs the formula kept within a range
    parts: list[str] = field(default_factory=list)
    shapes: list[str] = field(default_factory=list)  # within 0..1, or ±1 for a fringe
    priors: dict[str, dict] = field(default_factory=dict)
    ranges: dict[str, list[float]] = field(default_factory=dict)
    confined: set[str] = field(default_factory=set)  # the formula is invalid if these stray
    phases: list[str] = field(default_factory=list)
    ascending: list[tuple[str, str]] = field(default_factory=list)
    latest: dict[str, str] = field(default_factory=dict)  # by part, the name that orders it

    def add_part(self, part):
        n, span = len(self.parts) + 1, self.span
        t = f"(x - {self.start!r})" if self.start else "x"
        key = None
        if part == "slope":
            shape = f"{t}/{span!r}"
        elif part in ("decay", "stretched", "saturation"):
            key = self.add_scale(f"T{n}", span / self.rng.uniform(5, 50), span)
            if part == "stretched":
                shape = f"exp(-({t}/{key})**{self.add_scale(f'beta{n}', 0.5, 3.0)})"
            else:
                shape = f"exp(-{t}/{key})" if part == "decay" else f"{t}/({t} + {key})"
        elif part in ("lorentzian", "gaussian", "step"):
            key = self.add_place(f"x{n}", self.start + 0.1 * span, self.start + 0.9 * span)
            narrowest = span * _log_uniform(self.rng, 0.01, 0.08)
            u = f"(x - {key})/{self.add_scale(f'w{n}', narrowest, 5 * narrowest)}"
            shape = {
                "lorentzian": f"1/(1 + (2*{u})**2)",
                "gaussian": f"exp(-({u})**2/2)",
                "step": f"(1 + tanh({u}))/2",
            }[part]
        else:
            key = self.add_scale(f"f{n}", 0.1 * self.cycles / span, self.cycles / span)
            phase = f" + {self.add_phase(f'phi{n}')}" if self.rng.random() < 0.6 else ""
            shape = f"cos(2*pi*{key}*{t}{phase})"
            if part == "damped fringe":
                shape = f"exp(-{t}/{self.add_scale(f'T{n}', span / 5, 3 * span)})*{shape}"
        if key:
            if part in self.latest:
                self.ascending.append((self.latest[part], key))
            self.latest[part] = key
        self.parts.append(part)
        self.shapes.append(shape)

    def add_amplitudes(self, gain):
        """The whole formula. If `bounded`, it is within 0.01..0.99 of `gain` over all the prior."""
        room = gain * self.rng.uniform(0.6, 0.92)
        shares = room * self.rng.dirichlet(np.full(len(self.parts), 4.0))
        formula, floor = "c", 0.01 * gain
        for index, (part, share) in enumerate(zip(self.parts, shares.tolist(), strict=True)):
            swings, sign = "fringe" in part, _pick(self.rng, "+-")
            most = share / 2 if swings else share
            name = f"a{index + 1}"
            self._add(name, most * self.rng.uniform(0.1, 0.6), most, self.bounded, log=0.2)
            formula += f" {sign} {name}*{self.shapes[index]}".replace("*1/", "/")
            floor += most if swings or sign == "-" else 0.0
        self._add("c", floor, floor + 0.98 * gain - room, self.bounded, log=0.0)
        return formula

    def add_scale(self, name, low, high):
        return self._add(name, low, high, confined=True, log=0.5)

    def add_place(self, name, low, high):
        return self._add(name, low, high, confined=False, log=0.0)

    def add_phase(self, name):
        low = _pick(self.rng, [-np.pi, 0.0])
        self.ranges[name] = [low, low + TURN]
        self.priors[name] = {"uniform": [low, low + TURN]}
        if self.rng.random() < 0.5:  # otherwise it has to be read from the formula
            self.priors[name]["periodic"] = True
        self.phases.append(name)
        return name

    def add_drift(self, name):
        """Declares it, and returns the true rate. A run wanders over up to a third of the prior."""
        low, high = self.ranges[name]
        rate = (high - low) * _log_uniform(self.rng, 0.005, 0.1) / self.readings**0.5
        if name in self.confined:
            self.priors[name]["limits"] = [low, high]
        if self.rng.random() < 0.6:
            self.priors[name]["drift"] = rate
            return rate
        self.priors[name]["drift"] = [rate / 3, rate * 3]
        return _log_uniform(self.rng, rate / 3, rate * 3)

    def _add(self, name, low, high, confined, log):
        self.ranges[name], chance = [low, high], self.rng.random()
        if confined:
            self.confined.add(name)
        if chance < log:
            self.priors[name] = {"loguniform": [low, high]}
        elif chance < 0.75:
            self.priors[name] = {"uniform": [low, high]}
        else:
            self.priors[name] = {"normal": [(low + high) / 2, (high - low) / 5]}
            if confined:
                self.priors[name]["limits"] = [low, high]
        return name


def _experiment(problem, estimator, rng):
    """Tells the estimator every reading. Returns them, after the truth at the last one."""
    truth, axis = dict(problem.truth), problem.table["settings"]["x"]
    x, y = np.linspace(axis["min"], axis["max"], problem.readings), []
    if problem.order == "trace":
        y = _measure(problem, truth, x, rng)
        estimator.tell({"x": x}, y)
        return truth, x, y
    if problem.order == "shuffled":
        rng.shuffle(x)
    for index in range(problem.readings):
        if index and (name := problem.drifting):
            limits = problem.model["parameters"][name].get("limits")
            truth[name] = _reflect(truth[name] + problem.rate * rng.normal(), limits)
        if problem.order == "closed loop":
            x[index] = estimator.ask().settings["x"]
        y.append(_measure(problem, truth, x[index], rng))
        estimator.tell({"x": x[index]}, y[-1])
    return truth, x, np.array(y)


def _curve(problem, unknowns, x):
    """The model's value and sigma. Python reads the formula, so nextshot's parser is tested too."""
    priors = problem.model["parameters"]
    values = {name: prior["fixed"] for name, prior in priors.items() if "fixed" in prior} | unknowns
    mean = eval(problem.model["formula"], {**_FUNCTIONS, **values, "x": x})
    return mean, values.get("sigma", problem.table.get("sigma"))


def _measure(problem, truth, x, rng):
    mean, sigma = _curve(problem, truth, x)
    if problem.noise == "binomial":
        return rng.binomial(problem.table["shots"], mean)
    return rng.poisson(mean) if problem.noise == "poisson" else rng.normal(mean, sigma)


def _log_likelihoods(problem, points, x, y):
    """Of each point, up to a constant."""
    with np.errstate(all="ignore"):  # a draw outside the prior may be undefined
        mean, sigma = _curve(problem, {name: each[:, None] for name, each in points.items()}, x)
        if problem.noise == "binomial":
            terms = y * np.log(mean) + (problem.table["shots"] - y) * np.log1p(-mean)
        elif problem.noise == "poisson":
            terms = y * np.log(mean) - mean
        else:
            terms = -0.5 * ((y - mean) / sigma) ** 2 - np.log(sigma)
    return np.nan_to_num(terms.sum(axis=1), nan=-np.inf)


def _isolated(problem, points):
    """Every step treats the truth as it does a draw, which is what bounds the false alarms."""
    scores = {}
    for name, each in points.items():
        periodic = name in problem.periodic
        if periodic:
            each = _wrap(each, np.angle(np.exp(1j * each).sum()) - np.pi)
        order = np.argsort(each)
        ends = TURN - np.ptp(each) if periodic else np.inf
        gaps = np.r_[ends, np.diff(each[order]), ends]
        scores[name] = np.empty(each.size)
        scores[name][order] = np.minimum(gaps[:-1], gaps[1:]) / each.std()
    name = max(scores, key=lambda name: scores[name][0])
    if scores[name][0] <= max(LOST_SDS, *(each[1:].max() for each in scores.values())):
        return None
    return f"{name} is {scores[name][0]:.1f} sd from the nearest draw"


def _fits_better(problem, points, x, y):
    if problem.drifting and problem.order != "trace":
        return None
    logs = _log_likelihoods(problem, points, x, y)
    lead = logs[0] - logs[1:].max()
    return f"the truth fits {lead:.3g} nats better than any draw" if lead > LOST_NATS else None


def _draw(prior, rng):
    if "uniform" in prior:
        return rng.uniform(*prior["uniform"])
    if "loguniform" in prior:
        return _log_uniform(rng, *prior["loguniform"])
    low, high = prior.get("limits", (-np.inf, np.inf))
    while not low < (value := rng.normal(*prior["normal"])) < high:
        pass
    return value


def _reflect(value, limits):
    if limits is None:
        return value
    low, high = limits
    return high - abs((value - low) % (2 * (high - low)) - (high - low))


def _wrap(angles, low):
    return low + (angles - low) % TURN


def _log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _pick(rng, options):
    return options[rng.integers(len(options))]
