"""The like parts of a formula, such as its lines or tones, which a search moves about as wholes.

They are told by their names alone: f1, a1 and f2, a2 are two components. That is only a hint for
where to start a climb, so a wrong guess wastes some starts and changes no posterior.
"""

import re

import numpy as np

from nextshot.algorithms.models.space import Space
from nextshot.algorithms.numerics.arrays import Array

_EDGE = 3.0  # in z: a value from another component's range is brought this far inside its own


class Components:
    def __init__(self, space: Space) -> None:
        self._space = space
        groups: dict[str, dict[str, int]] = {}
        for index, name in enumerate(space.names):
            if found := re.fullmatch(r"(.+?)(\d+|_[^_]+)", name):
                groups.setdefault(found[2], {})[found[1]] = index
        kinds = [sorted(group) for group in groups.values()]
        usual = max(kinds, key=kinds.count, default=[])
        alike = [[each[s] for s in usual] for each in groups.values() if sorted(each) == usual]
        self._places = np.array(
            alike if len(alike) > 1 else [], dtype=np.intp
        )  # (components, stems)
        stems = [{space.names[index] for index in stem} for stem in self._places.T]
        # The constraints that renumbering can always mend.
        self.orderings = [
            each
            for each in space.constraints
            if re.fullmatch(r"\w+( *[<>]=? *\w+)+", each.text.strip())
            and len(each.names) > 1
            and any(each.names <= stem for stem in stems)
        ]

    def __len__(self) -> int:
        return len(self._places)

    def replaced(self, points: Array, donors: Array, rng: np.random.Generator) -> Array:
        """Each point with one of its components replaced by any one of its donor's."""
        values, columns = self._values(points), np.arange(points.shape[1])
        lost, taken = rng.integers(len(self), size=(2, len(columns)))
        values[lost, :, columns] = self._values(donors)[taken, :, columns]
        return self._renumbered(points, values)

    def in_order(self, points: Array) -> Array:
        """With the components renumbered, where that mends a constraint such as f1 < f2."""
        broken = ~self._space.allows(points, at_start=True)
        if len(self) and broken.any():
            points = np.where(broken, self._renumbered(points, self._values(points)), points)
        return points

    def _renumbered(self, points: Array, values: Array) -> Array:
        """Sorted by whichever of their parameters the constraints and the priors like best."""
        orders = [
            np.argsort(sign * key, axis=0) for key in values.swapaxes(0, 1) for sign in (1, -1)
        ]
        options = [values, *(np.take_along_axis(values, order[:, None], 0) for order in orders)]
        tried = np.array([self._placed(points, each) for each in options])
        merits = [1e3 * self._space.allows(z, at_start=True) - np.square(z).sum(0) for z in tried]
        return np.asarray(tried[np.argmax(merits, axis=0), :, np.arange(points.shape[1])].T)

    def _values(self, points: Array) -> Array:
        axes = self._space.axes
        return np.array([[axes[i].value(points[i]) for i in row] for row in self._places])

    def _placed(self, points: Array, values: Array) -> Array:
        points = points.copy()
        for index, value in zip(self._places.ravel(), np.vstack(list(values)), strict=True):
            axis = self._space.axes[index]
            z = axis.coordinate(value)
            points[index] = np.nan_to_num(z, posinf=_EDGE, neginf=-_EDGE) if axis.bounded else z
        return points
