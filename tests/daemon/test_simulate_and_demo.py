import re
import subprocess
import sys

import pytest

from nextshot.algorithms.errors import InputError
from nextshot.daemon.cli import build_app
from support.brokers import Mosquitto
from support.daemons import NEXTSHOT, Daemon, clean_environment, http_get
from support.services import write_config
from support.waiting import PATIENCE

LINE = """
[streams.line]
noise = "gaussian"
sigma = 0.1
seed = 1
settings.x = { min = 0, max = 1 }
models.slope = { formula = "a*x", parameters.a = { normal = [0, 3], unit = "[b]V" } }
models.flat = { formula = "b", parameters.b.normal = [0, 3] }
"""


def nextshot(*arguments, **options):
    return subprocess.run(
        [*NEXTSHOT, *arguments],
        capture_output=True,
        encoding="utf-8",
        timeout=3 * PATIENCE,
        env=clean_environment(PYTHONUTF8="1", **options),
    )


def trials(folder, *options):
    arguments = ["simulate", str(write_config(folder, LINE)), "--trials", *options]
    build_app()(arguments, standalone_mode=False)


def estimate_and_truth(name, output):
    """The truth is the last column, and may have a unit."""
    row = re.search(rf"^{name} +(\S+) ± (\S+) .*  ([-\d.]+)(?: \S+)? *$", output, re.MULTILINE)
    return map(float, row.groups())


def test_the_demo_finds_the_truth_and_leaves_nothing_behind(tmp_path):
    done = nextshot("demo", TMPDIR=str(tmp_path), TEMP=str(tmp_path))
    assert (done.returncode, done.stderr) == (0, "")
    mean, sd, truth = estimate_and_truth("f", done.stdout)
    assert truth == 1.234
    assert abs(mean - truth) < 4 * sd < 0.005
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGTERM")
def test_the_endless_demo_serves_its_address_and_ends_cleanly_when_told():
    command, environment = [*NEXTSHOT, "demo", "--forever"], clean_environment(PYTHONUTF8="1")
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, encoding="utf-8", env=environment
    ) as run:
        try:
            address = next(line for line in run.stdout if "Dashboard" in line).split()[1]
            next(line for line in run.stdout if "(truth" in line)
            assert http_get(f"{address.rstrip('/')}/readyz")[0] == 200
        finally:
            run.terminate()
        assert "Truth" in run.stdout.read()
    assert run.returncode == 0


def test_simulate_plays_the_instrument_but_not_into_a_stream_that_holds_data(tmp_path):
    with Daemon(tmp_path, LINE) as daemon:
        command = ["simulate", daemon.config_path, "--measurements", "20", "--model", "slope"]
        first = nextshot(*command, "--truth", "a=2")
        second = nextshot(*command)
        third = nextshot(*command, "--truth", "a=2", "--append")
    assert first.returncode == 0, first.stderr
    mean, sd, truth = estimate_and_truth("a", first.stdout)
    assert truth == 2
    assert abs(mean - truth) < 4 * sd < 0.2
    assert second.returncode == 2
    assert "already holds 20" in second.stderr
    assert "after 40 measurements" in third.stdout


def test_simulate_without_a_daemon_says_so(tmp_path):
    with Mosquitto(tmp_path) as broker:
        done = nextshot("simulate", write_config(tmp_path, LINE, broker.url), "--timeout", "2")
    assert done.returncode == 1
    assert done.stderr.startswith("nextshot: no design in 2 s")
    assert "Traceback" not in done.stderr


def test_trials_need_no_broker_and_compare_with_a_sweep(tmp_path, capsys):
    trials(tmp_path, "3", "--measurements", "20", "--model", "slope", "--truth", "a=2")
    output = capsys.readouterr().out
    assert "a of the model slope, over 3 trials" in output
    assert re.search(r"^ +20 .*\[b\]V .*\[b\]V +[\d.]+ +\d+% +\d+%$", output, re.MULTILINE)
    assert re.search(r"^ +20 +100% +100%$", output, re.MULTILINE)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--truth", "a"], "NAME=VALUE"),
        (["--truth", "aa=1"], "did you mean 'a'"),
        (["--model", "slop"], "did you mean 'slope'"),
        (["--flaw", "drift=1"], "--flaw: write drift.NAME=VALUE"),
        (["--forever"], "--forever"),
    ],
)
def test_a_mistaken_option_is_named(tmp_path, options, words):
    with pytest.raises(InputError, match=words):
        trials(tmp_path, "1", *options)


def test_trials_with_a_flaw_say_how_often_it_is_warned_of(tmp_path, capsys):
    trials(tmp_path, "2", "--measurements", "100", "--flaw", "scatter=3")
    assert re.search(r"^ +100 +100% +0%$", capsys.readouterr().out, re.MULTILINE)
