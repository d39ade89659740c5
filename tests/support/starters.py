"""The starter configs of the built-in models, for checks that run over all of them."""

import tomllib

import pytest

from nextshot.adapters.terminal.starter import starter_config
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.models.builtins import COUNTED
from nextshot.algorithms.models.catalogue import NAMES


def every_builtin(*counts):
    """Runs a test on each `name`, and again with each of `counts` as `n` where it takes one."""
    cases = [(name, None) for name in NAMES] + [(name, n) for name in COUNTED for n in counts]
    return pytest.mark.parametrize(("name", "n"), cases)


def starter(name, n=None, **changes):
    return StreamConfig(**tomllib.loads(starter_config(name, n))["streams"][name] | changes)
