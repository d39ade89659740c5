"""`nextshot run` as a process of its own."""

import contextlib
import json
import os
import secrets
import subprocess
import sys
import urllib.error
import urllib.request

import psutil
from prometheus_client.parser import text_string_to_metric_families

from support.ports import free_port
from support.waiting import PATIENCE, wait_for

_MAIN = """
import os, random, secrets
secrets.randbits = random.Random(os.environ.get("SEED_OF_DRAWS")).getrandbits
from nextshot.daemon.cli import main
main()
"""
NEXTSHOT = [sys.executable, "-c", _MAIN]


def clean_environment(**variables):
    """This process's environment, less whatever would point nextshot at a real deployment."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("NEXTSHOT_")}
    return kept | {"SEED_OF_DRAWS": str(secrets.randbits(53))} | variables


def http_get(url):
    """The status and text of a response, an error's too."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        response = direct.open(url, timeout=PATIENCE)
    except urllib.error.HTTPError as error:
        response = error
    with response:
        return response.status, response.read().decode()


def read_metric(text, name, **labels):
    """The value of the first sample with these labels, or None."""
    for family in text_string_to_metric_families(text):
        for sample in family.samples:
            if sample.name == name and labels.items() <= sample.labels.items():
                return sample.value
    return None


class Daemon:
    """A context manager that writes `config_path` in `folder`, runs it and waits until it is ready.

    `streams` is the TOML of the streams. Without `broker_url` the broker is the embedded one, on
    a free port; either way `url` is the broker's. `broker_keys` is more lines for [broker].
    """

    def __init__(
        self, folder, streams, broker_url=None, *, broker_keys="", arguments=(), env=None, wait=True
    ):
        folder.mkdir(parents=True, exist_ok=True)
        self.config_path, self.state = folder / "lab.toml", folder / "state"
        self.http_port = free_port()
        self.http_url = f"http://127.0.0.1:{self.http_port}"
        self.url = broker_url or f"mqtt://127.0.0.1:{free_port()}"
        self.port = int(self.url.rpartition(":")[2])
        self.process = None
        self._header = (
            f'[broker]\nurl = "{self.url}"\n{broker_keys}\n'
            if broker_url
            else f'[embedded]\nlisten = "127.0.0.1:{self.port}"\n'
        ) + f'[http]\nlisten = "127.0.0.1:{self.http_port}"\n'
        self._log_path = folder / f"daemon-{self.http_port}.log"
        self._arguments, self._env, self._wait = arguments, env or {}, wait
        self.configure(streams)

    def configure(self, streams):
        self.config_path.write_text(self._header + streams, encoding="utf-8")

    def start(self, wait=True):
        with self._log_path.open("ab") as log:
            command = [*NEXTSHOT, "run", self.config_path, *self._arguments]
            env = clean_environment(**self._env)
            self.process = subprocess.Popen(command, stdout=log, stderr=log, env=env)
        if wait:
            wait_for(self.is_ready, "the daemon to be ready")

    def is_ready(self):
        assert self.process.poll() is None, self.output
        return self.get("/readyz")[0] == 200

    def stop(self):
        """Ask it to stop, and return its exit code."""
        self.process.terminate()
        return self.process.wait(PATIENCE)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def children(self, kind=None):
        """Its live processes: all, or those of the kind "worker" or "broker"."""
        mark, found = {None: "", "worker": "spawn_main", "broker": "broker.server"}[kind], []
        for child in psutil.Process(self.process.pid).children(recursive=True):
            with contextlib.suppress(psutil.Error):
                found += [child] * (mark in " ".join(child.cmdline()))
        return found

    def get(self, path):
        return http_get(self.http_url + path)

    def metric(self, name, **labels):
        return read_metric(self.get("/metrics")[1], name, **labels)

    @property
    def output(self):
        return self._log_path.read_text(encoding="utf-8")

    def events(self, event):
        """The log records of one kind so far."""
        lines = [line for line in self.output.split("\n")[:-1] if line.startswith("{")]
        return [record for record in map(json.loads, lines) if record["event"] == event]

    def __enter__(self):
        try:
            self.start(self._wait)
        except BaseException:
            self.kill()
            raise
        return self

    def __exit__(self, *_):
        self.kill()
