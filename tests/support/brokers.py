"""A real Mosquitto on loopback."""

import getpass
import os
import shutil
import socket
import subprocess

import pytest

from support.ports import free_port
from support.waiting import wait_for


def require_program(name):
    """The path of a program. Without it the test is skipped, except in CI, where it fails."""
    path = shutil.which(name, path=os.environ.get("PATH", "") + os.pathsep + "/usr/sbin")
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return path


class Mosquitto:
    """A context manager with `url` and `port`; `kill` and `start` play a crash.

    `users` maps names to passwords and shuts out everyone else, `acl` is the text of an ACL file,
    and `extra` is more lines for mosquitto.conf. `tuned=False` leaves Mosquitto's own defaults.
    """

    def __init__(self, tmp_path, *, users=None, acl=None, extra="", tuned=True):
        self._program = require_program("mosquitto")
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.process = None
        self.folder = tmp_path / f"mosquitto-{self.port}"
        self.folder.mkdir()
        lines = [
            f"user {getpass.getuser()}",  # as root it would drop to a user who cannot read tmp_path
            f"listener {self.port} 127.0.0.1",
            f"allow_anonymous {'false' if users else 'true'}",
        ]
        if tuned:
            lines += ["set_tcp_nodelay true", "max_queued_messages 1000000"]
        if users:
            passwords = self.folder / "passwords"
            passwords.write_text("".join(f"{name}:{word}\n" for name, word in users.items()))
            passwords.chmod(0o600)
            subprocess.run([require_program("mosquitto_passwd"), "-U", passwords], check=True)
            lines.append(f"password_file {passwords}")
        if acl is not None:
            (self.folder / "acl").write_text(acl)
            lines.append(f"acl_file {self.folder / 'acl'}")
        (self.folder / "mosquitto.conf").write_text("\n".join([*lines, extra, ""]))

    def start(self):
        with (self.folder / "log").open("ab") as log:
            command = [self._program, "-c", self.folder / "mosquitto.conf"]
            self.process = subprocess.Popen(command, stdout=log, stderr=log)
        wait_for(self._is_listening, "Mosquitto to listen")

    def _is_listening(self):
        assert self.process.poll() is None, (self.folder / "log").read_text()
        socket.create_connection(("127.0.0.1", self.port)).close()
        return True

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()
