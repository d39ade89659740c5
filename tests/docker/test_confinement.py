"""Each container's command as its user, with no capabilities and only its volumes writable."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from support.daemons import NEXTSHOT, clean_environment, http_get, read_metric
from support.deployment import DOCKER, services, started
from support.ports import free_port

# In a mount namespace of its own. The machine's other folders belong to root.
# An image has its Python where its user can run it. Here it may be in root's home, which an empty
# folder then stands in for.
CONFINE = """
if [ -n "$PRIVATE" ]; then
    mount --bind "$PYTHON_HOME" "$VOLUME"
    mount -t tmpfs -o mode=755 none "$PRIVATE"
    mkdir -p "$PYTHON_HOME" && mount --bind "$VOLUME" "$PYTHON_HOME"
    mount -o remount,ro "$PRIVATE" && umount "$VOLUME"
fi
mount --bind "$VOLUME" "$VOLUME"
for folder in /tmp /var/tmp; do
    mount --rbind $folder $folder && mount -o remount,bind,ro $folder
done
cd "$PWD"
exec setpriv --reuid "$ID" --regid "$ID" --clear-groups --no-new-privs --bounding-set -all "$@"
"""
DOCKERFILE = (DOCKER / "Dockerfile").read_text()


@pytest.fixture
def folder():
    if sys.platform != "linux" or os.geteuid() or not shutil.which("setpriv"):
        pytest.skip("this needs root on Linux")
    with tempfile.TemporaryDirectory() as name:
        Path(name).chmod(0o755)
        command, environment = confined("nextshot", [*NEXTSHOT, "--version"], Path(name) / "probe")
        if subprocess.run(command, env=environment, cwd=name, capture_output=True).returncode:
            pytest.skip("this machine has no mount namespaces, or hides the checkout from users")
        yield Path(name)


def confined(service, command, volume, **variables):
    shipped = services()[service]
    assert (shipped["read_only"], shipped["cap_drop"]) == (True, ["ALL"])
    user = shipped.get("user") or re.search(r"^USER (.*)", DOCKERFILE, re.M)[1]
    volume.mkdir(exist_ok=True)
    os.chown(volume, *map(int, user.split(":")))
    variables |= {"ID": user.split(":")[0], "VOLUME": str(volume), "HOME": str(volume)}
    variables |= {"TMPDIR": str(volume)} if "tmpfs" in shipped else {}
    home = Path(sys.base_prefix).resolve()
    private = [str(each) for each in reversed(home.parents) if not each.stat().st_mode & 0o001]
    variables |= {"PYTHON_HOME": str(home), "PRIVATE": "".join(private[:1])}
    words = ["unshare", "--mount", "sh", "-ec", CONFINE, "confine", *command]
    return words, clean_environment(**variables)


def test_the_broker_the_daemon_and_the_instrument_work_together(folder, make_broker):
    broker, listen = make_broker(folder), f"127.0.0.1:{free_port()}"
    config = shutil.copytree(DOCKER / "config", folder / "lab")
    state = {"NEXTSHOT_STORAGE_DIR": str(folder / "nextshot"), "NEXTSHOT_HTTP_LISTEN": listen}

    def running(service, command, is_up, volume, cwd, **variables):
        words, environment = confined(service, command, volume, **variables)
        return started(words, folder / f"{service}.log", is_up, cwd=cwd, env=environment)

    def count():
        return read_metric(http_get(f"http://{listen}/metrics")[1], "nextshot_belief_measurements")

    run = [*NEXTSHOT, *json.loads(re.search(r"^CMD (.*)", DOCKERFILE, re.M)[1])]
    simulate = [*NEXTSHOT, *services()["instrument"]["command"]]
    secret, login = broker.variables, broker.environment("nextshot")
    with (
        running(
            "mosquitto", ["sh", broker.script], broker.listens, broker.data, broker.data, **secret
        ),
        running(
            "nextshot", run, lambda: count() == 0, folder / "nextshot", config, **login, **state
        ) as daemon,
    ):
        with running("instrument", simulate, count, folder / "instrument", config, **login):
            check = [sys.executable, DOCKER / "healthcheck.py"]
            words, environment = confined("nextshot", check, folder / "nextshot", **state)
            assert subprocess.run(words, env=environment, cwd=config).returncode == 0
        daemon.terminate()
        assert daemon.wait() == 0
    # Here the state is not the volume, and so is read-only.
    words, environment = confined(
        "nextshot", [*NEXTSHOT, "export", "lab.toml"], folder / "x", **state
    )
    done = subprocess.run(words, env=environment, cwd=config, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert json.loads(done.stdout.splitlines()[0])["seq"] == 1
