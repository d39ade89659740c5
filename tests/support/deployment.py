"""The files in docker/, as the tests read them."""

import contextlib
import json
import subprocess
from pathlib import Path

import yaml

from support.brokers import require_program
from support.waiting import PATIENCE, wait_for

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


@contextlib.contextmanager
def started(command, log, is_up, **options):
    with log.open("ab") as output:
        process = subprocess.Popen(command, stdout=output, stderr=output, **options)

    def came_up():
        assert process.poll() is None, log.read_text()
        return is_up()

    try:
        try:
            wait_for(came_up, f"the writer of {log.name} to start")
        except TimeoutError as error:
            error.add_note(log.read_text())
            raise
        yield process
    finally:
        process.kill()
        process.wait()
