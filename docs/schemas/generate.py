"""Writes the JSON Schemas of the messages. Run it after changing one: python generate.py"""

import json
from pathlib import Path

from nextshot.adapters.instrument.conversation import Rejection
from nextshot.adapters.mqtt.payloads import CommandMessage
from nextshot.adapters.mqtt.reloads import Reloaded, Request
from nextshot.algorithms.messages import Design, Estimate, Measurement
from nextshot.algorithms.standing import Standing
from nextshot.daemon.service.presence import Status

MESSAGES = {
    "measurement": Measurement,
    "design": Design,
    "estimate": Estimate,
    "rejected": Rejection,
    "command": CommandMessage,
    "status": Status,
    "standing": Standing,
    "reload": Request,
    "reloaded": Reloaded,
}
DIALECT = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
SCHEMAS = {f"{name}.json": DIALECT | shape.model_json_schema() for name, shape in MESSAGES.items()}

if __name__ == "__main__":
    for name, schema in SCHEMAS.items():
        text = json.dumps(schema, indent=2) + "\n"
        Path(__file__).with_name(name).write_text(text, encoding="utf-8", newline="\n")
