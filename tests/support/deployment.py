"""The files in docker/, as the tests read them."""

import json
import subprocess
from pathlib import Path

import yaml

from support.brokers import require_program
from support.waiting import PATIENCE

DOCKER = Path(__file__).parents[2] / "docker"


def read_yaml(name):
    return yaml.safe_load((DOCKER / name).read_text(encoding="utf-8"))


def services():
    return read_yaml("compose.yaml")["services"]


def alert_rules():
    return [
        rule for group in read_yaml("prometheus/alerts.yml")["groups"] for rule in group["rules"]
    ]


def grafana_dashboard():
    return json.loads((DOCKER / "grafana/dashboards/nextshot.json").read_text(encoding="utf-8"))


def run_checker(name, *arguments):
    """Run a program that must exit with 0, and return all that it printed."""
    command = [require_program(name), *arguments]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=PATIENCE)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr
