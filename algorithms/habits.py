"""What users of lmfit and `curve_fit` write by habit, and how a config spells it."""

import math
from numbers import Real
from typing import Any

NOISES = {
    **dict.fromkeys(["normal", "norm", "leastsq", "least_squares", "chi2", "white"], "gaussian"),
    "bernoulli": "binomial",
    "counts": "poisson",
    "categorical": "multinomial",
}
FUNCTIONS = {
    "ln": "log",
    "min": "minimum",
    "max": "maximum",
    "pow": "power",
    "fabs": "abs",
    "asin": "arcsin",
    "acos": "arccos",
    "atan": "arctan",
    "atan2": "arctan2",
}

_NO_START = "no starting value is needed, only a prior such as uniform = [low, high]"
PARAMETER_KEYS = {
    "expr": "write a tied parameter as a part, under the model's define, or under derived",
    "vary": "to hold it, write fixed = VALUE; with a prior it varies",
    "gaussian": "write normal = [mean, sd]",
    **dict.fromkeys(["init", "initial", "guess", "p0", "start"], _NO_START),
}
MODEL_KEYS = {
    **dict.fromkeys(
        ["params", "priors", "bounds", "p0"], "write parameters, with a prior for each"
    ),
    **dict.fromkeys(["expr", "expression"], "write formula"),
    **dict.fromkeys(["func", "fcn"], "write function"),
    "independent_vars": "those are the stream's settings",
}
STREAM_KEYS = {
    "weights": "write sigma, which is 1/weight",
    "independent_vars": "write settings, with a min and a max for each",
}


def prior_spelling(given: Any) -> str | None:
    """What to write, if a parameter is given as a number, a pair, or in lmfit's way."""
    if hasattr(given, "vary"):
        given = {key: getattr(given, key, None) for key in ("value", "vary", "min", "max")}
    elif isinstance(given, Real):
        given = {"value": given}
    elif isinstance(given, list | tuple) and len(given) == 2:
        given = {"bounds": given}
    if not isinstance(given, dict) or not given.keys() & {"value", "min", "max", "bounds"}:
        return None
    bounds = given.get("bounds")
    if not (isinstance(bounds, list | tuple) and len(bounds) == 2):
        bounds = given.get("min"), given.get("max")
    value = _written(given.get("value"), "VALUE")
    if not given.get("vary", True):
        return f"to hold a parameter, write {{ fixed = {value} }}"
    prior = f"{{ uniform = [{_written(bounds[0], 'low')}, {_written(bounds[1], 'high')}] }}"
    if "value" in given:
        return f"write {prior} to fit it, with no starting value, or {{ fixed = {value} }}"
    return f"write its bounds as a prior, {prior}"


def _written(number: Any, otherwise: str) -> str:
    is_usable = isinstance(number, int) or (isinstance(number, float) and math.isfinite(number))
    return f"{number:.12g}" if is_usable and abs(number) < 1e308 else otherwise
