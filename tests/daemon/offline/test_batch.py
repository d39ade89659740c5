"""Many files, and trials, on several cores and on a cluster."""

import csv
import json
import time

import numpy as np
import pytest

from support.libraries import require_library
from support.recordings import nextshot

CONFIG = """
[workers]
count = 2
[streams.line]
noise = "gaussian"
sigma = 0.1
settings.x = { min = 0.0, max = 1.0 }
models.m = { function = "MODULE:line", parameters.a = { normal = [0.0, 100.0], unit = "V" } }
"""


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder, module = tmp_path_factory.mktemp("lab"), f"model_{time.monotonic_ns()}"
    (folder / f"{module}.py").write_text("def line(x, a):\n    return a * x\n")
    (folder / "lab.toml").write_text(CONFIG.replace("MODULE", module))
    for name, slope in (("one.csv", 3), ("=two.csv", 2)):
        (folder / name).write_text("x,value\n" + f"1,{slope}\n" * 4)
    (folder / "bad.csv").write_text("y,value\n1,2\n")
    return folder


@pytest.fixture(scope="module")
def cluster():
    require_library("distributed")
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with LocalCluster(n_workers=1, threads_per_worker=2, **options) as running:
        yield running.scheduler_address


def test_many_files_give_one_table_and_a_bad_one_costs_only_its_row(lab, capsys, monkeypatch):
    monkeypatch.chdir(lab)
    files = ["one.csv", "bad.csv", "=two.csv"]
    code, shown, errors = nextshot(capsys, "replay", "lab.toml", *files, "--table", "all.csv")
    assert (code, "bad.csv: no column is named 'x'" in errors) == (2, True)
    assert [line.split()[:3] for line in shown.splitlines()[2:]] == [
        ["one.csv", "4", "3.000"],
        ["bad.csv", "failed"],
        ["=two.csv", "4", "2.000"],
    ]
    one, bad, two = csv.DictReader((lab / "all.csv").read_text().splitlines())
    assert [float(one["a.mean"]), float(two["a.sd"])] == pytest.approx([3, 0.05], rel=0.01)
    assert (two["file"], bad["a.mean"], bad["error"][:9]) == ("'=two.csv", "", "no column")


def test_a_cluster_gives_what_one_process_does(cluster, lab, capsys, monkeypatch):
    config, files = lab / "lab.toml", [lab / "one.csv", lab / "=two.csv"]
    alone = [json.loads(nextshot(capsys, "replay", config, x, "--json")[1]) for x in files]
    lines = nextshot(capsys, "replay", config, *files, "--json", "--cluster", cluster)[1]
    expected = [{"file": str(file), **each} for file, each in zip(files, alone, strict=True)]
    assert list(map(json.loads, lines.splitlines())) == expected
    trials = ["simulate", config, "--trials", "3", "--measurements", "10"]
    on_two, on_cluster = nextshot(capsys, *trials), nextshot(capsys, *trials, "--cluster", cluster)
    monkeypatch.setenv("NEXTSHOT_WORKERS_COUNT", "1")
    assert nextshot(capsys, *trials)[:2] == on_two[:2] == on_cluster[:2]
    assert "over 3 trials" in on_two[1]


def test_an_output_for_one_file_is_refused_with_many(lab, capsys):
    words = ["replay", lab / "lab.toml", lab / "one.csv", lab / "bad.csv", "--plot", lab / "a.png"]
    assert "--plot is for one file" in nextshot(capsys, *words)[2]


def test_a_value_that_an_allowance_has_corrected_is_marked(lab, capsys, monkeypatch):
    monkeypatch.chdir(lab)
    monkeypatch.setenv("NEXTSHOT_WORKERS_COUNT", "1")
    values = 2 + np.random.default_rng(0).normal(0, 0.2, 60)
    (lab / "noisy.csv").write_text("x,value\n" + "".join(f"1,{each}\n" for each in values))
    shown = nextshot(capsys, "replay", "lab.toml", "one.csv", "noisy.csv", "--table", "two.csv")[1]
    assert ["*" in line for line in shown.splitlines()[2:4]] == [False, True]
    assert "* Corrected for" in shown
    plain, noisy = csv.DictReader((lab / "two.csv").read_text().splitlines())
    assert (plain["allowances"], plain["a.as_written.sd"]) == ("", "")
    assert "_noise" in noisy["allowances"]
    assert float(noisy["a.as_written.sd"]) == pytest.approx(0.1 / 60**0.5, rel=0.05)
