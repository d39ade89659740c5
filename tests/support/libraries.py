"""Optional test dependencies."""

import importlib.util
import os

import pytest


def require_library(name):
    """Without the library the test is skipped, except in CI, where it fails."""
    if importlib.util.find_spec(name) is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
