"""Writes this release's state into tests/daemon/stored_states/, for later releases to carry on.

Run it once, at a release: python benchmarks/store_release_state.py
"""

import json
import shutil
from importlib.metadata import version
from pathlib import Path

from service_rig import Daemon, Peer, broker_and_folder

from nextshot.adapters.journal.store import read_journal
from nextshot.algorithms.simulation import SimulatedSystem
from nextshot.daemon.config import load_config

# No seed, so that the stored one is used. The small population keeps the file small.
STREAM = """[streams.decay]
noise = "binomial"
shots = 100
particles = 500
settings.delay = { min = 1e-7, max = 3e-4, unit = "s" }

[streams.decay.models.t1]
formula = "a*exp(-delay/T1)"
parameters.T1 = { loguniform = [1e-6, 1e-3], unit = "s" }
parameters.a = { uniform = [0.5, 1.0] }
"""


def main():
    with broker_and_folder() as (broker, folder), Peer(broker.port, "decay") as peer:
        with Daemon(folder, STREAM, broker.url) as daemon:
            config = load_config(daemon.config_path, {}).streams["decay"]
            system = SimulatedSystem(config, truth={"T1": 5e-5, "a": 0.9})
            design = peer.latest("decay/design")
            for seq in range(45):
                if command := {5: "reset", 44: "pause"}.get(seq):
                    peer.publish(command, "command")
                reading = system.measure(design["settings"])
                design = peer.send(seq, reading.value, settings=reading.settings)
            estimate = peer.estimate(40)
            daemon.stop()
        target = Path(__file__).parents[1] / "tests/daemon/stored_states" / version("nextshot")
        target.mkdir(parents=True, exist_ok=True)
        shutil.copy(daemon.state / "decay.sqlite", target)
        expected = {
            "seed": read_journal(daemon.state, "decay")[0],
            "count": estimate["count"],
            "parameters": estimate["models"]["t1"]["parameters"],
        }
    (target / "lab.toml").write_text(STREAM)
    (target / "expected.json").write_text(json.dumps(expected, indent=2) + "\n")
    print(f"wrote {target}")


if __name__ == "__main__":
    main()
