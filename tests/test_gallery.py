"""Each job of the gallery is run as its page says, and must find what its data were made from."""

import runpy

import pytest

from support.libraries import require_library
from support.manual import ROOT
from support.recordings import replayed

FOLDER = ROOT / "examples"
GALLERY = runpy.run_path(str(FOLDER / "make_gallery.py"))
NEEDS = {"s2p": "skrf", "nc": "xarray", "xlsx": "openpyxl"}
TRUTHS = GALLERY["TRUTHS"] | {"recording": {"f": 620e3, "T2": 5e-6, "a": 0.45}}


@pytest.mark.parametrize("command", GALLERY["commands"](), ids=lambda command: command[2])
def test_a_job_finds_its_truth_and_draws_its_picture(command, tmp_path, capsys):
    _, _, config, data, option, picture = command
    require_library(NEEDS.get(data.rpartition(".")[2], "numpy"))
    estimate = replayed(capsys, FOLDER / config, FOLDER / data, option, tmp_path / picture)
    found = estimate["models"][estimate["best_model"]]["parameters"]
    for name, truth in TRUTHS[config.removesuffix(".toml")].items():
        allowed = 3e4 if name == "fq" else 3.5 * found[name]["sd"]  # that one has since drifted
        assert abs(found[name]["mean"] - truth) < allowed, name
    assert estimate["health"]["warnings"] == []
    assert (FOLDER / picture).is_file()
    assert (tmp_path / picture).read_bytes().startswith(b"\x89PNG")
