"""From format 1 to 2, with its count, its posterior and its evidence.

Format 1 held lists by position, had no `floor` in its rows, and ran one engine for each drift rate
on a grid. Its coordinates were those of today, less the rates. Each function here writes what it
finds into the state of a new object.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import special

from nextshot.algorithms.belief.segment import Segment
from nextshot.algorithms.engines.bank import Bank
from nextshot.algorithms.engines.base import Engine
from nextshot.algorithms.engines.rate_grid import cells, with_rate
from nextshot.algorithms.engines.tracking import Mode, Modes
from nextshot.algorithms.engines.window import Window
from nextshot.algorithms.migrations.version4 import ELAPSED, EVIDENCE, POINT
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.models.outliers import relaxed
from nextshot.algorithms.numerics.arrays import Array, Sample, normalise
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.numerics.mixture import Mixture
from nextshot.algorithms.numerics.quadrature import summary_nodes
from nextshot.algorithms.readings.rows import FLOOR, SETTINGS
from nextshot.algorithms.samplers.smc import Cloud
from nextshot.algorithms.snapshots.state import State

_MOST_RATES = 25


def upgrade(old: State, models: Sequence[Model]) -> State:
    belief = old["belief"]
    watch = belief["watch"]
    restarts, age = belief["counters"][:2]
    log_past, last_stretch = belief["past"]
    dispersion, _, rows, _ = watch["figures"]
    leniency = belief["leniency"] if models[0].stream.outliers != 0 else 1.0
    segment = Segment(models, (old["seed"], 0))
    saved = iter(belief["rivals"]["engines"])
    for rival in segment.rivals:
        _load(rival.engine, saved, rows, leniency)
    log_priors = np.add(segment.log_priors, belief["rivals"]["credit"])
    rivals = {
        "engines": [rival.engine.state() for rival in segment.rivals],
        "log_priors": log_priors.tolist(),
        "best": int(np.argmax(log_priors + [x.engine.log_evidence for x in segment.rivals])),
    }
    regime = {
        "rivals": rivals,
        "history": _history(watch, models, leniency),
        "rows": rows,
        "dispersion": dispersion,
        "outliers": watch["older"][1],
    }
    past = {"restarts": restarts, "age": age, "log_past": log_past, "last_stretch": last_stretch}
    return old | {"belief": past | {"regime": regime}}


def _load(engine: Engine, saved: Iterator[State], rows: int, leniency: float) -> None:
    """From the next of the saved engines: one for each point of its grid of rates."""
    model = engine.model
    ranges: list[Any] = [model.space.priors[name].drift for name in model.space.rates]
    grids = [cells(each[0], each[1], _MOST_RATES ** (1 / len(ranges))) for each in ranges]
    olds = list(itertools.islice(saved, math.prod(map(len, grids))))
    if model.stream.engine == "ars":
        engine.load(_ars(olds, rows) if grids else _table(olds[0], rows))
    elif grids:
        _pool(engine, olds, grids)
    else:
        engine.load(_merged(engine.state(), _single(model, olds[0], leniency)))
    engine.rows = rows


def _rows(table: Any, model: Model, leniency: float) -> Array:
    rows = np.insert(np.array(table), FLOOR, 0.0, axis=1)
    if model.stream.outliers == 0:  # that was a leniency, and is now in each row
        rows[:, FLOOR - 1] += (model.outliers.log_junk - math.log(1e-9)) * rows[:, FLOOR + 1]
    return relaxed(rows, leniency)


def _history(watch: State, models: Sequence[Model], leniency: float) -> State:
    """Format 2 had two notes fewer than format 4. No belief was noted, which -1 stands for."""
    width = POINT - 2 + max(model.space.dimension for model in models)
    parts = [np.empty((0, SETTINGS + len(models[0].setting_names) + width))]
    elapsed = 0.0
    for rows, elapsed, _, evidences, _, _ in watch["history"]:
        notes = np.full((len(rows), width), -1.0)
        notes[:, ELAPSED] = [elapsed] + [math.nan] * (len(rows) - 1)
        notes[:, EVIDENCE] = max(evidences)
        parts.append(np.hstack([_rows(rows, models[0], leniency), notes]))
    return {"table": {"table": np.vstack(parts)}, "gap": elapsed}


def _figures(old: State, rows: int = 0) -> State:
    return {key: old[key] for key in ("log_evidence", "effective_share")} | {
        "rows": rows,
        "solved": True,
    }


def _table(old: State, rows: int) -> State:
    return _figures(old, rows) | {key: old[key] for key in ("knots", "logs", "owed")}


def _ars(olds: list[State], rows: int) -> State:
    evidence = normalise(np.array([each["log_evidence"] for each in olds]) - math.log(len(olds)))[1]
    engines = [_table(each, rows) for each in olds]
    return _figures(olds[0]) | {"log_evidence": evidence, "engines": engines}


def _merged(new: State, changes: State) -> State:
    return new | {
        k: _merged(new[k], v) if type(v) is dict else v for k, v in changes.items() if k in new
    }


def _single(model: Model, old: State, leniency: float) -> State:
    """Of `auto`, `population` or `rejection`, each of which takes the keys that it has."""
    state, periodic, search = _figures(old), model.space.periodic, old.get("search", old)
    if tracked := old.get("belief"):
        gaussian = Gaussian(*tracked["gaussian"])
        state |= {"modes": Modes([Mode(gaussian)], np.ones(1), periodic), "anchor": gaussian}
        state |= {"cloud": None, "distance": old["audit"][1] if "audit" in old else 0.0}
    if "memory" in search and not (tracked and model.drift):
        memory = search["memory"]
        anchor, (log_base_evidence, log_allowed, merged) = memory["anchor"], memory["figures"]
        state["window"] = {
            "base": anchor
            and Mixture([Gaussian(*each) for each in anchor[0]], anchor[1], periodic),
            "log_base_evidence": log_base_evidence,
            "log_allowed": log_allowed,
            "rows": {"table": _rows(memory["table"], model, leniency)},
            "merged": merged,
            "gaps": memory["gaps"],
        }
        state["cloud"] = search["cloud"] and Cloud(*search["cloud"])
    return state


def _pool(engine: Engine, olds: list[State], grids: list[Array]) -> None:
    """The engines of all rates become one posterior, in which the rates are coordinates."""
    model, points, weights = engine.model, [], []
    evidences = np.array([each["log_evidence"] for each in olds]) - math.log(len(olds))
    shares, log_evidence = normalise(evidences)
    for old, share, centres in zip(olds, shares, itertools.product(*grids), strict=True):
        sample = _sample(model, old, centres, grids)
        points.append(sample.points)
        weights.append(share * sample.weights)
    pooled, periodic = np.concatenate(weights), model.space.periodic
    sample = Sample(model.space.gathered(np.hstack(points), pooled), pooled)
    if olds[int(shares.argmax())].get("belief"):
        fitted = Gaussian.fit(*sample)
        modes = Modes([Mode(fitted, Bank.of(fitted, model.drift, sample))], np.ones(1), periodic)
        changes = {"modes": modes, "cloud": None, "log_evidence": log_evidence}
        engine.load(_merged(engine.state(), changes))
    else:
        engine.resume(Mixture.fit(*sample, periodic), log_evidence)


def _sample(model: Model, old: State, centres: tuple[float, ...], grids: list[Array]) -> Sample:
    unknowns, window, search = len(model.space.names), Window(model), old.get("search", old)
    if tracked := old.get("belief"):
        nodes = summary_nodes(unknowns)
        particles, weights = Gaussian(*tracked["gaussian"]).place(nodes.points), nodes.weights
    else:
        (particles, weights, _, _), window.gaps = search["cloud"], search["memory"]["gaps"]
    order = np.random.default_rng(0).permutation(weights.size)
    sample = Sample(particles[:unknowns, order], weights[order])
    exact = np.repeat(special.ndtri(centres)[:, None], weights.size, axis=1)
    now = window.now(np.vstack([sample.points, exact, particles[unknowns:, order]]))
    sample = Sample(now[:unknowns], sample.weights)
    for centre, grid in zip(centres, grids, strict=True):
        sample = Sample(with_rate(sample, centre, len(grid)), sample.weights)
    return sample
