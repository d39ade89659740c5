"""The files that `replay` and `export` can write of a belief."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from nextshot.adapters.files.outputs import replacing
from nextshot.adapters.plots.history import History
from nextshot.adapters.results import posterior, saved, tables
from nextshot.algorithms import Estimator
from nextshot.algorithms.config import StreamConfig

_FIGURES = ("plot", "corner")
_NOTHING_MOVES = "note: the history is empty: no parameter has a drift, and none was found to move"


class Outputs:
    """`files` are by the name of their option. A `history` must watch the replay, if it has one."""

    def __init__(self, config: StreamConfig, paths: dict[str, Path]) -> None:
        self._paths, self.files = paths, dict[str, BinaryIO]()
        needs_history = paths.keys() & {"plot", "history"}
        self.history = History(config, with_estimates="plot" in paths) if needs_history else None
        if "posterior" in paths:
            posterior.require_libraries()
        self._formats = {}
        for option in paths.keys() & _FIGURES:
            # matplotlib takes longer to import than most replays take to run.
            from nextshot.adapters.plots.style import plot_format

            self._formats[option] = plot_format(paths[option], f"--{option}")

    @contextmanager
    def opened(self) -> Iterator[None]:
        """At once, so that a wrong path shows before the work is done."""
        with ExitStack() as stack:
            self.files = {
                name: stack.enter_context(replacing(x)) for name, x in self._paths.items()
            }
            yield

    def write(self, estimator: Estimator) -> None:
        files, history = self.files, self.history
        if "save" in files:
            files["save"].write(saved.as_bytes(estimator))
        if "posterior" in files:
            files["posterior"].write(posterior.as_netcdf(estimator))
        if history and "history" in files:
            smoother = history.smoothers.get(estimator.estimate().best_model)
            paths = smoother.paths() if smoother else {}
            files["history"].write(tables.history_as_csv(paths))
            if not paths:
                print(_NOTHING_MOVES, file=sys.stderr)
        if history and "plot" in files:
            from nextshot.adapters.plots import figure

            figure.draw(history, estimator).savefig(files["plot"], format=self._formats["plot"])
        if "corner" in files:
            from nextshot.adapters.plots import corner

            corner.draw_corner(estimator).savefig(files["corner"], format=self._formats["corner"])
