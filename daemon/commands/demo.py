"""`nextshot demo`."""

import tempfile
from typing import Annotated, Any

import typer

_STREAM = "ramsey"
_TRUTH = {"f": 1.234e6, "T2": 12e-6, "a": 0.35, "c": 0.5}  # each well inside its prior
_MEASUREMENTS = 200
_DRIFT = 500.0  # Hz per square root of a second
_FOREVER_PAUSE = 0.1
_FOREVER_KEEP_DAYS = 1 / 24  # so that a demo left running does not fill the disk


def main(
    forever: Annotated[
        bool, typer.Option("--forever", help="Follow a drifting qubit until Ctrl-C.")
    ] = False,
) -> None:
    """Find a simulated qubit's frequency: a broker, the daemon and an instrument in one loop."""
    from nextshot.algorithms.simulation import SimulatedSystem
    from nextshot.daemon.clients.simulated_instrument import SimulatedInstrument
    from nextshot.daemon.clients.simulated_loop import as_command, play
    from nextshot.daemon.config import Config
    from nextshot.daemon.service.lifecycle import running

    with as_command(), tempfile.TemporaryDirectory(prefix="nextshot-demo-") as folder:
        config = Config.model_validate(
            {
                "streams": {_STREAM: _ramsey(drifting=forever)},
                "embedded": {"listen": "127.0.0.1:0"},
                "http": {"listen": "127.0.0.1:0"},
                "storage": {"dir": folder, "keep_days": _FOREVER_KEEP_DAYS},
            }
        )
        table = config.streams[_STREAM]
        system = SimulatedSystem(table, truth=_TRUTH)
        with running(config) as service, SimulatedInstrument(_STREAM, service.broker) as instrument:
            instrument.pretend()
            hint = "Ctrl-C ends the demo" if forever else "to have time to look, add --forever"
            print(
                "A simulated Ramsey experiment. The qubit's detuning f is somewhere between 0.1\n"
                "and 5 MHz, and nextshot chooses the delay of each measurement to pin it down.\n\n"
                f"Broker:    {service.broker.url}\n"
                f"Dashboard: {service.http_url}  ({hint})\n",
                flush=True,
            )
            if forever:
                play(instrument, table, system, None, _FOREVER_PAUSE)
            else:
                play(instrument, table, system, _MEASUREMENTS)


def _ramsey(drifting: bool) -> dict[str, Any]:
    drift = {"drift": _DRIFT, "limits": [1e5, 5e6]} if drifting else {}
    return {
        "noise": "binomial",
        "shots": 20,
        "target": ["f"],
        "seed": 1,
        "interval": _FOREVER_PAUSE,
        "settings": {"delay": {"min": 2e-8, "max": 2e-5, "step": 2e-8, "unit": "s"}},
        "models": {
            "fringe": {
                "formula": "c + a*exp(-delay/T2)*cos(2*pi*f*delay)",
                "parameters": {
                    "f": {"uniform": [1e5, 5e6], "unit": "Hz", **drift},
                    "T2": {"loguniform": [2e-6, 5e-5], "unit": "s"},
                    "a": {"uniform": [0.25, 0.45]},
                    "c": {"uniform": [0.45, 0.55]},
                },
            }
        },
    }
