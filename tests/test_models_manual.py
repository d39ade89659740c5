"""docs/models.md and docs/pmc.md say what the code does."""

import re
import sys
from pathlib import Path

import pytest

from nextshot.algorithms.catalogue import NAMES, look_up
from nextshot.algorithms.formula import FUNCTIONS
from nextshot.algorithms.simulation import SimulatedSystem
from nextshot.daemon.config import load_config

DOCS = Path(__file__).parents[1] / "docs"
MODELS = (DOCS / "models.md").read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", page, re.DOTALL)


@pytest.mark.parametrize("name", NAMES)
def test_a_builtin_is_listed_as_it_is_defined(name):
    builtin = look_up(name)
    [row] = [line for line in MODELS.splitlines() if line.startswith(f"| `{name}` ")]
    expected = [name, builtin.formula, *builtin.settings, *builtin.derived]
    assert re.findall("`(.*?)`", row) == expected


def test_every_function_is_listed():
    assert [name for name in FUNCTIONS if f"`{name}`" not in MODELS] == []


@pytest.mark.parametrize("text", blocks(MODELS, "toml"), ids=lambda text: text.split()[0])
def test_an_example_config_takes_a_measurement(text, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "optics.py").write_text(*blocks(MODELS, "python"))
    (tmp_path / "lab.toml").write_text(text)
    config = load_config(tmp_path / "lab.toml")
    name, stream = config.pick(None)
    estimator = config.estimator(name)
    estimator.absorb(SimulatedSystem(stream).measure(estimator.ask().settings))
    assert estimator.estimate().count == 1


def test_the_pmc_example_recovers_its_decay_rate():
    scope = {}
    exec(*blocks((DOCS / "pmc.md").read_text(encoding="utf-8"), "python"), scope)
    population = scope["population"]
    assert population.weights @ population.points == pytest.approx([0.8], abs=0.1)
