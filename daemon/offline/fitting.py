"""For scripts and notebooks: fit a file or arrays in one call, and save or load an estimator."""

import base64
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nextshot.adapters.datasets.dataset import Dataset
from nextshot.adapters.datasets.netcdf import from_xarray
from nextshot.adapters.datasets.qcodes_database import from_run
from nextshot.adapters.files.outputs import replacing
from nextshot.adapters.plots.history import History
from nextshot.adapters.recordings.opening import Source
from nextshot.adapters.results import posterior, saved, tables
from nextshot.adapters.terminal.report import as_text
from nextshot.algorithms import Estimator
from nextshot.algorithms.belief import smoothing
from nextshot.algorithms.errors import InputError
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.validation import suggest
from nextshot.daemon.config import estimator_of, load_config
from nextshot.daemon.offline.playback import Playback
from nextshot.daemon.offline.replay import replay

if TYPE_CHECKING:
    from nextshot.adapters.plots.style import StyledFigure

_DRAWS = 400_000
FileName = str | os.PathLike[str]


class Result:
    """`parameters` has the best model's, with its derived quantities; `notes`, any skipped rows."""

    def __init__(
        self, estimator: Estimator, history: History | None = None, notes: Sequence[str] = ()
    ) -> None:
        self.estimator, self.estimate, self.notes = estimator, estimator.estimate(), list(notes)
        best = self.estimate.models[self.estimate.best_model]
        self.parameters = best.parameters | best.derived
        self._history = history or History.recalled(estimator)

    def covariance(self, *names: str) -> Array:
        """Of these parameters or derived quantities, or else of all free parameters."""
        names = names or tuple(self.estimate.models[self.estimate.best_model].parameters)
        for name in (x for x in names if not (isinstance(x, str) and x in self.parameters)):
            raise InputError(f"there is no quantity {name!r}; {suggest(name, self.parameters)}")
        draws, sds = self.sample(_DRAWS), [self.parameters[name].sd for name in names]
        table = np.array([draws[name] - self.parameters[name].mean for name in names])
        return np.asarray(np.outer(sds, sds) * np.corrcoef(table[:, np.isfinite(table).all(0)]))

    def sample(self, n: int) -> dict[str, Array]:
        return self.estimator.sample(n)

    def history(self) -> dict[str, smoothing.Path]:
        """Of each parameter that has a drift or was found to move, given all the readings."""
        smoother = self._history.smoothers.get(self.estimate.best_model)
        return smoother.paths() if smoother else {}

    def plot(self) -> "StyledFigure":
        from nextshot.adapters.plots.figure import draw

        return draw(self._history, self.estimator)

    def corner(self) -> "StyledFigure":
        from nextshot.adapters.plots.corner import draw_corner

        return draw_corner(self.estimator)

    def write_posterior(self, path: FileName) -> None:
        with replacing(Path(path)) as file:
            file.write(posterior.as_netcdf(self.estimator))

    def __repr__(self) -> str:
        return "\n".join([as_text(self.estimate, self.estimator.config), *self.notes])

    def _repr_html_(self) -> str:
        html = tables.as_html(self.estimate, self.estimator.config, self.notes)
        if not self._history.points.items:
            return html
        picture = base64.b64encode(self.plot()._repr_png_()).decode()
        return f'{html}\n<img alt="The data and the fit" src="data:image/png;base64,{picture}">'


def fit(
    config: FileName | Mapping[str, Any],
    data: Any,
    *,
    stream: str | None = None,
    part: str | int | None = None,
) -> Result:
    """`config` is a file or one stream's table. `data` is a file, or arrays by their names."""
    if isinstance(config, Mapping):
        name, prior = stream or "NAME", estimator_of(config)
    else:
        loaded = load_config(Path(config))
        name = loaded.name_of(stream)
        prior = loaded.current_estimator(name)
    playback = Playback(_source(data), name, prior, None if part is None else str(part))
    history = History(prior.config, with_estimates=False)
    estimator = replay(playback, [history])
    return Result(estimator, history, [*prior.advice(), *playback.skips.report()])


def save(estimator: Estimator | Result, path: FileName) -> None:
    """With its config, so that `load` needs nothing else."""
    with replacing(Path(path)) as file:
        file.write(
            saved.as_bytes(estimator.estimator if isinstance(estimator, Result) else estimator)
        )


def load(path: FileName, *, run_code: bool = False) -> Estimator:
    """One whose config names Python code is refused, unless `run_code`."""
    try:
        return saved.from_bytes(Path(path).read_bytes(), run_code)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"cannot load {path}: {error}") from None


def _source(data: Any) -> Source:
    if isinstance(data, str | os.PathLike):
        return Path(data)
    if hasattr(data, "get_parameter_data"):  # a dataset of QCoDeS
        return from_run(data)
    if hasattr(data, "to_dataset"):  # xarray's DataArray
        data = data.to_dataset(name=data.name or "value")
    if hasattr(data, "data_vars"):
        return from_xarray({"": data})
    if hasattr(data, "reset_index") and any(data.index.names):  # a frame's index is a column too
        data = data.reset_index()
    try:
        return Dataset.of(data if hasattr(data, "items") else {"value": data})
    except ValueError as error:
        raise InputError(f"the data should be arrays by their names ({error})") from None
