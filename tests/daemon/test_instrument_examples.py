"""The instrument examples, run as a user runs them."""

import re
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from support.brokers import require_program
from support.daemons import Daemon, clean_environment
from support.libraries import require_library
from support.waiting import PATIENCE

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    streams = (EXAMPLES / "instruments.toml").read_text(encoding="utf-8")
    with Daemon(tmp_path_factory.mktemp("daemon"), streams) as running:
        yield running


def points_to_find(truth, precision, command, folder):
    """Run an example, check the answer that it prints, and return its number of points."""
    environment = clean_environment(HOME=str(folder))
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=3 * PATIENCE
    )
    assert done.returncode == 0, done.stderr
    found = re.search(r"= (\S+) \+/- (\S+) .*from (\d+) points", done.stdout)
    mean, sd, points = map(float, found.groups())
    assert abs(mean - truth) < 6 * sd < 6 * precision  # the instruments' noise is not seeded
    return points


def test_the_qcodes_measurement_finds_the_decay_and_saves_every_point(daemon, tmp_path):
    require_library("qcodes")
    command = [sys.executable, EXAMPLES / "qcodes_measurement.py", daemon.url]
    points = points_to_find(0.2, 0.005, command, tmp_path)
    with closing(sqlite3.connect(tmp_path / "decay.db")) as database:
        assert database.execute('SELECT count(*) FROM "results-1-1"').fetchone() == (points,)


def test_the_pymeasure_procedure_finds_the_resonance_and_saves_every_point(daemon, tmp_path):
    require_library("pymeasure")
    command = [sys.executable, EXAMPLES / "pymeasure_procedure.py", daemon.url]
    points = points_to_find(3.2, 0.01, command, tmp_path)
    (results,) = tmp_path.glob("resonance*.csv")
    assert sum(line[:1].isdigit() for line in results.read_text().splitlines()) == points


def test_the_shell_loop_finds_the_lifetime(daemon, tmp_path):
    for program in ("jq", "awk", "mosquitto_pub", "mosquitto_sub"):
        require_program(program)
    command = [require_program("bash"), EXAMPLES / "shell_loop.sh", "127.0.0.1", str(daemon.port)]
    assert points_to_find(40e-6, 3e-6, command, tmp_path) == 12
