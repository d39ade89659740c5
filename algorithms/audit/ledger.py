"""What the audit keeps of readings that have left the history, in bounded memory.

The newer ones are kept whole, so that they can be linearised again as the estimate improves. Older
ones are pooled into a fixed number of bins, which grow wider with age. A drift thus shows on every
time scale, from one reading to the whole run.
"""

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.audit.bins import Bins, Linearised, Viewpoint, edges_by_age
from nextshot.algorithms.checks.history import OUTDATED, History
from nextshot.algorithms.checks.revisits import revisited
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.numerics.periodic import wrapped
from nextshot.algorithms.readings.rows import SETTINGS
from nextshot.algorithms.snapshots.state import Stateful

_POOLED = 8  # parts, of which the oldest is pooled whenever the whole rows are too many


class Ledger(Stateful):
    """Rows are counted from the first whole one."""

    STATE = ("whole", "box", "leaps", "_archive", "_origin", "_model", "_clock")

    def __init__(self, model: Model, empty: History) -> None:
        self._stream, self.whole = model.stream, empty
        self.capacity = min(max(model.stream.window, tuning.RECENT_ROWS), tuning.WHOLE_ROWS)
        self.box = np.empty((0, len(model.setting_names)))  # two corners round earlier settings
        self.leaps = np.empty((0, 3))  # the row, coordinate and size of each jump
        self._archive: Bins | None = None
        self._origin, self._model, self._clock = np.empty(0), 0, np.zeros(2)

    def with_(self, history: History) -> History:
        """All the whole rows."""
        return self.whole.then(history) if len(self.whole) else history

    def revisits(self, history: History, start: int | None = None) -> bool:
        """Whether the history, from that row, goes back to settings that were measured before.

        Only then can a change in the system be told from a fault of the model. With no `start`, it
        is of the newer half of all whole rows.
        """
        settings = np.vstack([self.whole.rows[:, SETTINGS:], history.rows[:, SETTINGS:]])
        split = len(settings) // 2 if start is None else len(self.whole) + start
        earlier = np.vstack([self.box, settings[:split]])
        return revisited(self._stream.settings, earlier, settings[split:])

    def bins(self, view: Viewpoint, history: History, leaps: Array) -> tuple[Bins, int]:
        """About the viewpoint's point, and how many of them are old."""
        rows, model = self.with_(history), view.columns.model
        edges = np.union1d(edges_by_age(rows, len(model.channels)), leaps[:, 0].astype(np.intp))
        linear = Linearised(view, rows)
        bins = linear.binned(edges, view.point, self._clock, leaps)
        if not (self._archive and self._model == view.model):
            return bins, 0
        old = self._before(self._archive, view, linear, self.revisits(history))
        return old.then(bins), len(old.rows)

    def outdate(self) -> None:
        """The forecasts so far lagged behind a drift, so their errors cannot test the formula."""
        self.whole.notes[:, OUTDATED] = 1.0
        if self._archive:
            self._archive = self._archive._replace(errors=np.zeros(self._archive.errors.shape))

    def take(self, leaving: History, view: Viewpoint, sound: bool) -> None:
        """Unless the viewpoint is `sound`, what would be pooled is forgotten."""
        self.whole = whole = self.whole.then(leaving)
        while len(whole) > self.capacity:
            starts = np.append(whole.starts, len(whole))
            oldest = whole.take_first(int(starts[starts >= self.capacity // _POOLED][0]))
            if sound:
                self._pool(oldest, view, whole)
            self._clock = self._clock + oldest.ticks()[-1]
            self.box = corners(self.box, oldest)
            self.leaps = self.leaps[self.leaps[:, 0] >= len(oldest)] - [len(oldest), 0, 0]

    def _pool(self, oldest: History, view: Viewpoint, later: History) -> None:
        if view.followed:
            view = view._replace(point=later.path(view.model, view.point)[0][:, 0])
        leaps, linear = self.leaps[self.leaps[:, 0] < len(oldest)], Linearised(view, oldest)
        edges = np.union1d(np.arange(0, len(oldest), 64), leaps[:, 0].astype(np.intp))
        bins = linear.binned(edges, view.point, self._clock, leaps)
        revisits = revisited(self._stream.settings, self.box, oldest.rows[:, SETTINGS:])
        if self._archive and self._model == view.model:
            bins = self._before(self._archive, view, linear, revisits).then(bins)
        while len(bins.rows) > tuning.OLD_BINS:
            ages = bins.rows[::-1].cumsum()[::-1] + self.capacity
            first = int(((bins.rows[1:] + bins.rows[:-1]) / ages[:-1]).argmin())
            bins = (bins.levelled(first) if view.followed and revisits else bins).merged(first)
        self._archive, self._origin, self._model = bins, view.point, view.model

    def _before(self, archive: Bins, view: Viewpoint, later: Linearised, revisits: bool) -> Bins:
        """The old bins, about the same origin as later rows."""
        if not revisits:  # as a sweep goes on, its estimate may leave the reach of the old slopes
            return archive
        origin = wrapped(
            self._origin[:, None], later.points[:, 0], view.columns.model.space.periodic
        )
        archive = archive._replace(points=archive.points + (origin[:, 0] - self._origin))
        return archive.seen_from(origin[:, 0] - view.point)


def corners(box: Array, history: History) -> Array:
    """The lowest and the highest value of each setting, in the box and these rows together."""
    settings = np.vstack([box, history.rows[:, SETTINGS:]])
    return np.array([settings.min(axis=0), settings.max(axis=0)]) if len(settings) else settings
