"""A state as bytes: JSON, then the raw arrays, under a checksum. Nothing in it is executed."""

import hashlib
import json
from typing import Any

import numpy as np

from nextshot.algorithms.errors import SnapshotError
from nextshot.algorithms.snapshots.state import RECORDS, State

# Raise it whenever a state changes shape or meaning, and migrate the one before: with `keep_days`,
# the journal is not whole, and the snapshot is all there is.
VERSION = 5
_MAGIC = b"nextshot snapshot %d\n"
_DIGEST = hashlib.sha256().digest_size


def encode(state: State) -> bytes:
    blob = bytearray()

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            # The order in memory decides how products round, so it has to come back the same.
            order: Any = "F" if value.flags.f_contiguous and not value.flags.c_contiguous else "C"
            place = {"$array": len(blob), "type": value.dtype.str, "shape": value.shape}
            blob.extend(value.tobytes(order))
            return place | {"order": order}
        if type(value).__name__ in RECORDS:
            return {"$record": type(value).__name__, **plain(value._asdict())}
        if isinstance(value, dict):
            return {key: plain(each) for key, each in value.items()}
        if isinstance(value, list):
            return [plain(each) for each in value]
        return value.item() if isinstance(value, np.generic) else value

    body = json.dumps(plain(state), separators=(",", ":")).encode() + b"\n" + blob
    return _MAGIC % VERSION + hashlib.sha256(body).digest() + body


def decode(data: bytes) -> tuple[int, State]:
    """The format's version, and the state."""
    version = next((each for each in range(1, VERSION + 1) if data.startswith(_MAGIC % each)), 0)
    if not version:
        raise SnapshotError("the snapshot is damaged, or from a later release")
    rest = data.partition(b"\n")[2]
    digest, body = rest[:_DIGEST], rest[_DIGEST:]
    if hashlib.sha256(body).digest() != digest:
        raise SnapshotError("the snapshot is damaged")
    text, _, blob = body.partition(b"\n")

    def put_back(table: dict[str, Any]) -> Any:
        if "$record" in table:
            # A record that only an earlier format had is left to its migration, as a table.
            return RECORDS.get(table.pop("$record"), dict)(**table)
        if "$array" not in table:
            return table
        flat = np.frombuffer(blob, table["type"], int(np.prod(table["shape"])), table["$array"])
        return flat.copy().reshape(table["shape"], order=table["order"])

    return version, json.loads(text, object_hook=put_back)
