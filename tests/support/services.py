"""The daemon on a thread of the test's process, which is quicker to start than `nextshot run`."""

import contextlib
import json

from nextshot.daemon.config import load_config
from nextshot.daemon.service.lifecycle import running
from support.daemons import http_get, read_metric
from support.waiting import wait_for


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
