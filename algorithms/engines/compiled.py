"""`engine = "compiled"`: the filter that `nextshot compile` writes, built for this machine.

The C does the update and the design, and watches its own lock. No hypotheses stand beside it, so
it trusts the config. Building and loading C is I/O, which this package does not do. So the class
that does it is a plug-in, which is found by name like a user's own function.
"""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from nextshot.algorithms.compiled.plan import Plan
from nextshot.algorithms.engines.base import Engine
from nextshot.algorithms.errors import SnapshotError
from nextshot.algorithms.imports import imported
from nextshot.algorithms.models.forecast import Forecast
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.arrays import Sample
from nextshot.algorithms.numerics.gaussian import Gaussian
from nextshot.algorithms.numerics.quadrature import coarse_nodes, summary_nodes
from nextshot.algorithms.readings.rows import LEARNT, SETTINGS, VALUE, WEIGHT, Readings, Row
from nextshot.algorithms.snapshots.state import State

_PLUG_IN = "nextshot.adapters.compiler.library:Filter"
_SOUND_AGE = 100  # readings, as in the C
_FURTHEST = 8.0  # in z, for a value that rounding has put on the edge of its prior


class Filter(Protocol):
    """`fields` is a numpy record that shares the C's memory, and has the names in its header."""

    fields: Any

    def start(self, seed: int) -> None: ...
    def ask(self) -> list[float]: ...
    def tell(self, reading: Sequence[float]) -> int: ...


class CompiledEngine(Engine):
    def __init__(self, model: Model, seed: tuple[int, ...]) -> None:
        super().__init__(model, seed)
        self._plan = Plan(model.stream, model=model)
        self._filter: Filter = imported(_PLUG_IN, "class")(self._plan)
        self._filter.start(seed[0])
        self._fields = self._filter.fields
        self._noise = model.stream.noise
        # Rows have the channels in sorted order, and the C in the config's.
        self._order = [model.channels.index(name) for name in self._plan.channels]

    def take(self, rows: Sequence[Row], elapsed: float) -> None:
        """The points of a trace follow each other with no time between them."""
        for first in range(0, len(rows), len(self._order)):
            point = [rows[first + channel] for channel in self._order]
            values = [row[VALUE] for row in point]
            givens = [0.0] * len(point)
            if self._noise == "binomial":
                givens = [row[WEIGHT] for row in point]
                values = [round(row[VALUE] * row[WEIGHT]) for row in point]
            elif self._noise == "gaussian":
                givens = [0.0 if row[LEARNT] else 1 / math.sqrt(row[WEIGHT]) for row in point]
            seconds = 0.0 if first else elapsed
            code = self._filter.tell([*point[0][SETTINGS:], *values, *givens, seconds])
            assert not code, "the intake refuses all that the filter would"
        self.rows += len(rows)
        self.log_evidence = float(self._fields["log_evidence"])

    def update(self, readings: Readings, elapsed: float) -> Forecast:
        raise NotImplementedError("Forecasts are for the hypotheses, so a stream calls `take`.")

    def design(self) -> dict[str, float]:
        return dict(zip(self.model.setting_names, self._filter.ask(), strict=True))

    def health(self, name: str) -> float:
        """A number in the C's state, such as `doubt`."""
        return float(self._fields[name])

    @property
    def has_lasted(self) -> bool:
        """Whether the lock is old enough for its checks to have shown a wrong one."""
        return self.health("lock_age") >= _SOUND_AGE

    def sample(self, coarse: bool = False) -> Sample:
        space = self.model.space
        nodes = (coarse_nodes if coarse else summary_nodes)(space.dimension)
        own = Gaussian(self._fields["mean"], self._fields["root"]).place(nodes.points)
        pairs = zip(self._plan.coordinates.items(), own, strict=True)
        values = {name: coordinate.value(z) for (name, coordinate), z in pairs}
        points = np.array(
            [axis.coordinate(values[x]) for x, axis in zip(space.names, space.axes, strict=True)]
        )
        points[space.bounded] = points[space.bounded].clip(-_FURTHEST, _FURTHEST)
        return Sample(points, nodes.weights)

    @property
    def gaussian(self) -> Gaussian:
        return Gaussian.fit(*self.sample(coarse=True))

    def state(self) -> State:
        names = self._fields.dtype.names
        return super().state() | {"filter": {x: self._fields[x].tolist() for x in names}}

    def load(self, state: State) -> None:
        super().load(state)
        for name in self._fields.dtype.names:
            self._fields[name] = state["filter"][name]
        # The C uses these as indices.
        indices = self._fields["rival_unknown"]
        is_negative = min(*indices, self._fields["failed_searches"]) < 0
        if is_negative or max(indices) >= len(self._plan.priors):
            raise SnapshotError("the snapshot is damaged")
