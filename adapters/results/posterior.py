"""The best model's posterior as netCDF, in the layout that ArviZ opens."""

import io
from typing import Any

from nextshot.adapters.files.extras import library
from nextshot.adapters.terminal.report import quantities
from nextshot.algorithms import Estimator
from nextshot.algorithms.errors import InputError

_DRAWS = 4000


def require_libraries() -> Any:
    library("h5py"), library("h5netcdf")
    return library("xarray")


def as_netcdf(estimator: Estimator) -> bytes:
    final, draws = estimator.estimate(), estimator.sample(_DRAWS)
    for name in (each for each in draws if each in ("chain", "draw") or "/" in each):
        raise InputError(f"a posterior file cannot hold the name {name!r}; rename it")
    units = {name: unit for name, _, unit in quantities(final, estimator.config, final.best_model)}
    variables = {  # under "units", xarray would take "days" for a time
        name: (("chain", "draw"), each[None], {"unit": units.get(name, "")})
        for name, each in draws.items()
    }
    facts = {
        "inference_library": "nextshot",
        "model": final.best_model,
        "measurements": final.count,
        "log_evidence": final.models[final.best_model].log_evidence,
        "warnings": "\n".join(each.message for each in final.health.warnings),
    }
    posterior = require_libraries().Dataset(variables, {"chain": [0], "draw": range(_DRAWS)}, facts)
    posterior.to_netcdf(file := io.BytesIO(), group="posterior", engine="h5netcdf")
    return file.getvalue()
