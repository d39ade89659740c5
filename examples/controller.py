"""Sends the blocks that controller.c prints to the daemon, and shows both estimates.

usage: ./controller | python controller.py [BROKER_URL]
"""

import json
import sys

from nextshot import Instrument

broker = sys.argv[1] if len(sys.argv) > 1 else "mqtt://127.0.0.1:1883"
with Instrument("qubit", broker) as stream:
    for line in sys.stdin:
        block = json.loads(line)
        stream.tell({"delay": block["delay"]}, block["value"], time=block["time"])
        estimate = stream.estimate()
        found = estimate.models["decay"].parameters["T1"]
        print(
            f"{estimate.count} shots: T1 is {block['T1']:.1f} +- {block['sd']:.1f} us on the "
            f"controller, and {found.mean:.1f} +- {found.sd:.1f} us in the daemon"
        )
        for warning in estimate.health.warnings:
            print(f"  warning: {warning.message}")
