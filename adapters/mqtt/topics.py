"""The daemon's MQTT topics."""

from itertools import zip_longest
from typing import Literal

ROOT = "nextshot"
STATUS = f"{ROOT}/status"
RELOAD, RELOADED = f"{ROOT}/reload", f"{ROOT}/reloaded"
# The embedded broker takes no messages from others while the daemon is subscribed to this. Its
# answer to the subscription comes after every message that it has acknowledged.
HOLD = f"${ROOT}/hold"

Kind = Literal["measurement", "command", "design", "estimate", "rejected", "standing"]


def stream_topic(stream: str, kind: Kind) -> str:
    return f"{ROOT}/{stream}/{kind}"


def stream_in(topic: str) -> str:
    """The name in one of a stream's topics."""
    return topic.removeprefix(f"{ROOT}/").partition("/")[0]


def unshared(wanted: str) -> str:
    """A filter without its `$share/GROUP/`, which the topics of its messages do not have."""
    return wanted.split("/", 2)[-1] if wanted.startswith("$share/") else wanted


def overlap(first: str, second: str) -> bool:
    """Whether some topic matches both filters. A plain topic is a filter too."""
    for one, other in zip_longest(first.split("/"), second.split("/")):
        if "#" in (one, other):
            return True
        if None in (one, other) or (one != other and "+" not in (one, other)):
            return False
    return True
