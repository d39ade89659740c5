"""The daemon on a thread of the test's process, which is quicker to start than `nextshot run`."""

import contextlib
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from typer.testing import CliRunner

from nextshot.algorithms.messages import Estimate
from nextshot.daemon.cli import build_app
from nextshot.daemon.config import load_config
from nextshot.daemon.service.lifecycle import running
from support.daemons import http_get, read_metric
from support.waiting import wait_for

NOISE = np.random.default_rng(0).normal(size=1000).tolist()


def write_config(folder, streams, broker_url=None, broker_keys=""):
    folder.mkdir(parents=True, exist_ok=True)
    broker = (
        f'[broker]\nurl = "{broker_url}"\n{broker_keys}\n'
        if broker_url
        else '[embedded]\nlisten = "127.0.0.1:0"\n'
    )
    path = folder / "lab.toml"
    path.write_text(f'{broker}[http]\nlisten = "127.0.0.1:0"\n{streams}', encoding="utf-8")
    return path


@contextlib.contextmanager
def serving(folder, streams, broker_url=None, *, broker_keys="", shard=None, env=None, wait=True):
    config = load_config(write_config(folder, streams, broker_url, broker_keys), env or {})
    with running(config, shard, log_level="info") as service:
        if wait:
            wait_for(lambda: not service.problems(), "the service to be ready")
        yield service


def metric(service, name, **labels):
    return read_metric(http_get(f"{service.http_url}/metrics")[1], f"nextshot_{name}", **labels)


def logged(text, event):
    records = [json.loads(line) for line in text.splitlines() if line.startswith("{")]
    return [record for record in records if record["event"] == event]


def slope(name, keys="", prior="{ uniform = [0.0, 5.0] }", model='formula = "a*x"'):
    """A stream's TOML."""
    return (
        f'[streams.{name}]\nnoise = "gaussian"\nsigma = 0.1\n{keys}\n'
        f"settings.x = {{ min = 0.0, max = 1.0 }}\n"
        f"[streams.{name}.models.m]\n{model}\nparameters.a = {prior}\n"
    )


def feed(instrument, count, truth=2.0):
    """Readings of a slope, with the same noise at each call."""
    for index in range(count):
        x = instrument.ask(wait_if_paused=False).settings.get("x", 1.0)
        instrument.tell({"x": x}, truth * x + 0.1 * NOISE[index % len(NOISE)])


def slope_in(estimate):
    return estimate.models["m"].parameters["a"]


def command(daemon, name, *arguments):
    """Returns what it printed. It has a thread, as a browser's driver has this one's event loop."""
    words = [name, str(daemon.config_path), *map(str, arguments)]
    with ThreadPoolExecutor(1) as thread:
        done = thread.submit(CliRunner().invoke, build_app(), words).result()
    if done.exception:
        raise done.exception
    return done.stdout


def replayed(daemon, stream, suffix="jsonl"):
    """The estimate that the stream's export gives."""
    export = daemon.config_path.with_name(f"export.{suffix}")
    command(daemon, "export", "--stream", stream, "--output", export)
    return Estimate.model_validate_json(
        command(daemon, "replay", export, "--stream", stream, "--json")
    )
