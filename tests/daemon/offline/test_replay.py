import csv
import gzip
import io
import json
import subprocess
import sys
from pathlib import Path

import pytest

from support.daemons import NEXTSHOT, clean_environment
from support.recordings import nextshot, replayed

EXAMPLES = Path(__file__).parents[3] / "examples"
SLOPE = """
[streams.line]
noise = "gaussian"
sigma = 0.5
settings.x = { min = 0.0, max = 10.0 }
models.slope.formula = "a*x"
models.slope.parameters.a = { normal = [0.0, 2.0] }
"""
POINTS = [(1, 1.2), (2, 1.9), (3, 3.3), (4, 3.8)]
TABLE = "x,value\n" + "".join(f"{x},{y}\n" for x, y in POINTS)
LINES = "".join(json.dumps({"settings": {"x": x}, "value": y}) + "\n" for x, y in POINTS)


@pytest.fixture
def files(tmp_path):
    def write(config=SLOPE, recording=TABLE):
        (tmp_path / "lab.toml").write_text(config, encoding="utf-8")
        (tmp_path / "run.dat").write_text(recording, encoding="utf-8")
        return tmp_path / "lab.toml", tmp_path / "run.dat"

    return write


def test_a_table_gives_the_conjugate_posterior(capsys, files):
    slope = replayed(capsys, *files())["models"]["slope"]["parameters"]["a"]
    precision = 1 / 4 + sum(x * x for x, _ in POINTS) / 0.25
    assert slope["sd"] == pytest.approx(precision**-0.5, rel=0.1)
    mean = sum(x * y for x, y in POINTS) / 0.25 / precision
    assert slope["mean"] == pytest.approx(mean, abs=0.2 * slope["sd"])


def test_a_table_and_json_lines_agree_and_the_seed_is_zero_unless_given(capsys, files):
    curved = SLOPE.replace("a*x", "x*sin(a)")  # a linear model is solved with no random draws
    expected = replayed(capsys, *files(curved))
    assert replayed(capsys, *files(curved, LINES)) == expected
    exported = LINES.replace("}\n", ', "seed": 5, "nextshot": 1}\n')
    seeded = replayed(capsys, *files(curved + "seed = 5"))
    assert replayed(capsys, *files(curved, exported)) == seeded != expected
    assert replayed(capsys, *files(curved + "seed = 0", exported)) == expected


def test_gzip_on_standard_input_prints_only_the_estimate(capsys, files):
    config, recording = files()
    done = subprocess.run(
        [*NEXTSHOT, "replay", config, "-", "--json"],
        input=gzip.compress(TABLE.encode("utf-16")),
        capture_output=True,
        env=clean_environment(),
        check=True,
    )
    assert json.loads(done.stdout) == replayed(capsys, config, recording)
    assert done.stderr == b""


def test_a_terminal_is_shown_progress(capsys, files, monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal)
    assert replayed(capsys, *files())["count"] == 4
    assert "Replaying" in terminal.getvalue()


def test_the_example_finds_what_was_simulated(capsys):
    estimate = replayed(capsys, EXAMPLES / "recording.toml", EXAMPLES / "recording.csv")
    assert (estimate["count"], estimate["best_model"]) == (51, "exponential")
    for name, truth in {"f": 6.2e5, "T2": 5e-6, "a": 0.45}.items():
        found = estimate["models"]["exponential"]["parameters"][name]
        assert found["mean"] == pytest.approx(truth, abs=3 * found["sd"])


def test_skipped_rows_are_reported_beside_the_table(capsys, files):
    code, out, err = nextshot(capsys, "replay", *files(recording=TABLE + "5,\n5000,1\n"))
    assert code == 0
    assert "after 4 measurements" in out
    assert "empty or NaN cell: line 6" in err
    assert "line 7: settings.x" in err


def test_the_trace_has_the_estimate_after_each_measurement(capsys, files, tmp_path):
    final = replayed(capsys, *files(), "--trace", tmp_path / "trace.csv")
    rows = list(csv.DictReader((tmp_path / "trace.csv").read_text().splitlines()))
    assert [row["count"] for row in rows] == ["1", "2", "3", "4"]
    after_two = replayed(capsys, *files(recording="".join(TABLE.splitlines(True)[:3])))
    for row, estimate in [(rows[1], after_two), (rows[3], final)]:
        assert float(row["slope.a.sd"]) == estimate["models"]["slope"]["parameters"]["a"]["sd"]


@pytest.mark.parametrize(
    ("name", "start"), [("a.png", b"\x89PNG"), ("a.PDF", b"%PDF"), ("a.svg", b"<?xml")]
)
def test_a_plot_is_in_the_format_of_its_name_and_changes_nothing(
    capsys, files, tmp_path, name, start
):
    assert replayed(capsys, *files(), "--plot", tmp_path / name) == replayed(capsys, *files())
    assert (tmp_path / name).read_bytes().startswith(start)


def test_a_measurement_that_makes_the_model_throw_is_left_out(capsys, files, tmp_path, monkeypatch):
    (tmp_path / "touchy_model.py").write_text(
        "import numpy as np\n"
        "def slope(a, x):\n"
        "    if np.any(x == 2.5):\n"
        "        raise RuntimeError('not here')\n"
        "    return a * x\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    config = SLOPE.replace('formula = "a*x"', 'function = "touchy_model:slope"')
    expected = replayed(capsys, *files(config))
    paths = files(config, TABLE.replace("3,3.3", "2.5,1\n3,3.3"))
    _, out, err = nextshot(capsys, "replay", *paths, "--json")
    assert json.loads(out) == expected
    assert "line 4: the model raised" in err


@pytest.mark.parametrize(
    ("config", "recording", "options", "message"),
    [
        (SLOPE + "columns.valeu = 2", TABLE, [], "streams.line.columns: unknown key 'valeu'"),
        (SLOPE + "columns.shots = 2", TABLE, [], "unknown key 'shots'"),
        (SLOPE, "x,y\n1,2\n", [], "run.dat: no column is named 'value'"),
        (SLOPE, "x,value\n0,1\n1000,2\n2000,3\n", [], "only 1 of 3 rows could be used; line 3"),
        (SLOPE.replace("2.0]", "2.0], drift = 0.1"), TABLE, [], "has no time"),
        (SLOPE, "", [], "empty"),
        (SLOPE + SLOPE.replace("line", "other"), TABLE, [], "--stream"),
        (SLOPE, TABLE, ["--plot", "fit.jpg"], ".png, .pdf or .svg"),
        (SLOPE, TABLE, ["--trace", "run.dat"], "overwrite"),
        (SLOPE, TABLE, ["--speed", "2"], "with --publish"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_mistake_gets_one_message_and_writes_nothing(
    capsys, files, tmp_path, monkeypatch, config, recording, options, message
):
    monkeypatch.chdir(tmp_path)
    paths = files(config, recording)
    code, out, err = nextshot(capsys, "replay", *paths, "--trace", "trace.csv", *options)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert sorted(tmp_path.iterdir()) == sorted(paths)
