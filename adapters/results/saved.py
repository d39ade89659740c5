"""An estimator as one file: a line that names the format, its config as JSON, and its snapshot."""

import json
import re

from nextshot.algorithms import Estimator
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.errors import ConfigError, InputError, SnapshotError
from nextshot.algorithms.validation import parse

VERSION = 1


def as_bytes(estimator: Estimator) -> bytes:
    for name in estimator.config.callables:
        raise InputError(
            f"the model {name!r} is a Python callable, which this file cannot hold; name it as "
            '"module:function", or keep estimator.snapshot() for Estimator.restore'
        )
    config = json.dumps(estimator.config.model_dump(exclude_defaults=True))
    return f"nextshot estimator {VERSION}\n{config}\n".encode() + estimator.snapshot()


def from_bytes(data: bytes, run_code: bool) -> Estimator:
    first, _, rest = data.partition(b"\n")
    if not (found := re.fullmatch(rb"nextshot estimator (\d{1,9})", first)):
        raise InputError("this is not a saved estimator")
    if int(found[1]) > VERSION:
        raise InputError(f"it has format {int(found[1])}, of a later release; upgrade nextshot")
    text, _, snapshot = rest.partition(b"\n")
    try:
        config = parse(StreamConfig, json.loads(text), ConfigError)
    except (json.JSONDecodeError, UnicodeError, RecursionError):
        raise InputError("it is damaged") from None
    if config.modules and not run_code:
        raise InputError(
            f"its model runs the Python code in {', '.join(config.modules)}; "
            "pass run_code=True if you trust the file"
        )
    try:
        return Estimator.restore(config, snapshot)
    except SnapshotError as error:
        raise InputError(str(error)) from None
