"""How much solving a stream may do. It earns work with each reading, and may run into debt.

So the cost of a stream is bounded by its length, whatever the order of its rows or the fit of its
model. Work is counted from operations, in nominal seconds, and never read from a clock.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from nextshot.algorithms import tuning
from nextshot.algorithms.snapshots.state import Stateful


class Budget(Stateful):
    STATE = ("credit", "spent")

    def __init__(self) -> None:
        self.credit, self.spent = tuning.WORK_AT_START, 0.0

    def earn(self, rows: int) -> None:
        self.credit = min(self.credit + rows * tuning.WORK_PER_ROW, tuning.MOST_SAVED)

    def spend(self, seconds: float) -> None:
        self.credit, self.spent = self.credit - seconds, self.spent + seconds

    @contextmanager
    def apart(self, seconds: float) -> Iterator[None]:
        """For work that cannot wait: it has this much, and leaves the credit as it was."""
        credit, self.credit = self.credit, seconds
        yield
        self.credit = credit
