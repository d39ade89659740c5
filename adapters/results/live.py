"""Shows a run as it goes: a line in a terminal, or the table and the plot in a notebook.

Drawing happens between two measurements, so it is spaced out to take a small share of the run.
"""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from html import escape
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from nextshot.adapters.terminal.quantities import spell
from nextshot.adapters.terminal.report import printable, quantities
from nextshot.algorithms import Estimator

_SHORTEST_REST = 0.5  # seconds between two updates
_REST_PER_WORK = 9  # so that updates take a tenth of the time at most


class Display:
    """This one shows nothing, as befits a script whose output goes to a file."""

    def __init__(self, total: int | None) -> None:
        self._total = total
        self._due = 0.0

    def update(self, made: int, waiting: str | None, estimator: Estimator) -> None:
        """`made` counts this call's measurements, and `waiting` is the design's."""
        started = time.monotonic()
        if started < self._due:
            return
        status = f"Measured {made:,}" + (f" of {self._total:,}" if self._total else "")
        if waiting:
            status += f"; not done yet, as {waiting}"
        self._show(made, status, estimator)
        ended = time.monotonic()
        self._due = ended + max(_SHORTEST_REST, _REST_PER_WORK * (ended - started))

    def finish(self, html: Callable[[], str]) -> None:
        """Given the result, as a notebook shows it."""

    def _show(self, made: int, status: str, estimator: Estimator) -> None:
        pass


class _Terminal(Display):
    def __init__(self, total: int | None, progress: Progress) -> None:
        super().__init__(total)
        self._progress = progress
        self._task = progress.add_task("", total=total)

    def _show(self, made: int, status: str, estimator: Estimator) -> None:
        estimate = estimator.interim_estimate()
        found = quantities(estimate, estimator.config, estimate.best_model)
        texts = {name: f"{name} = {spell(x.mean, x.sd, unit)}" for name, x, unit in found}
        names = [name for name in estimator.config.target if name in texts] or list(texts)
        text = "   ".join([*(texts[name] for name in names[:2]), status])
        text = printable(text, self._progress.console.encoding)
        self._progress.update(self._task, completed=made, description=text, refresh=True)


class _Notebook(Display):
    def __init__(self, total: int | None, ipython: Any, html: Callable[[], str]) -> None:
        super().__init__(total)
        self._html = html
        self._handle = ipython.display({"text/plain": "Starting…"}, raw=True, display_id=True)

    def finish(self, html: Callable[[], str]) -> None:
        self._replace("", "Finished.", html)

    def _show(self, made: int, status: str, estimator: Estimator) -> None:
        bar = f'<progress value="{made}" max="{self._total}"></progress> ' if self._total else ""
        self._replace(f"<p>{bar}{escape(status)}</p>\n", status, self._html)

    def _replace(self, heading: str, plain: str, html: Callable[[], str]) -> None:
        try:
            body = html()
        except Exception as error:  # A picture is not worth an experiment.
            body = f"<p>The fit cannot be drawn: {escape(repr(error))}</p>"
        self._handle.update({"text/html": heading + body, "text/plain": plain}, raw=True)


@contextlib.contextmanager
def displaying(total: int | None, html: Callable[[], str], is_wanted: bool) -> Iterator[Display]:
    """Whichever suits the place that this runs in. `html` gives the result so far."""
    if is_wanted and _is_notebook():
        yield _Notebook(total, sys.modules["IPython.display"], html)
    elif is_wanted and sys.stderr and sys.stderr.isatty():
        columns = BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
        console = Console(stderr=True)
        # A script's own output stays where it was sent, unless that is this terminal too.
        shares_terminal = bool(sys.stdout and sys.stdout.isatty())
        with Progress(
            *columns, console=console, transient=True, redirect_stdout=shares_terminal
        ) as progress:
            yield _Terminal(total, progress)
    else:
        yield Display(total)


def _is_notebook() -> bool:
    """IPython is never imported here: if this is a notebook, it is loaded already."""
    ipython = sys.modules.get("IPython")
    has_kernel = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return has_kernel and "IPython.display" in sys.modules
