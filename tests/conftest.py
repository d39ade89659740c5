"""A stream with no seed draws one. In a test the draws still differ, but are alike in every run."""

import random
import secrets

import pytest


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    secrets.randbits = random.Random(item.nodeid).getrandbits
