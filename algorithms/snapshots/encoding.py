"""A belief as bytes: JSON, then the raw arrays, under a checksum. Nothing in it is executed."""

import hashlib
import json
from typing import Any

import numpy as np

from nextshot.algorithms.errors import SnapshotError
from nextshot.algorithms.numerics.arrays import State

# Raise it whenever an engine's state changes shape or meaning. One that is refused is rebuilt
# from the journal, which is whole unless `keep_days` is set.
VERSION = 1
_MAGIC = b"nextshot snapshot %d\n" % VERSION
_DIGEST = hashlib.sha256().digest_size


def encode(state: State) -> bytes:
    blob = bytearray()

    def set_aside(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        # The order in memory decides how products round, so it has to come back the same.
        order = "F" if value.flags.f_contiguous and not value.flags.c_contiguous else "C"
        place = {"$array": len(blob), "type": value.dtype.str, "shape": value.shape, "order": order}
        blob.extend(value.tobytes(order))
        return place

    body = json.dumps(state, default=set_aside, separators=(",", ":")).encode() + b"\n" + blob
    return _MAGIC + hashlib.sha256(body).digest() + body


def decode(data: bytes) -> State:
    if not data.startswith(_MAGIC):
        raise SnapshotError("the snapshot is damaged, or from another release")
    digest, body = data[len(_MAGIC) :][:_DIGEST], data[len(_MAGIC) + _DIGEST :]
    if hashlib.sha256(body).digest() != digest:
        raise SnapshotError("the snapshot is damaged")
    text, _, blob = body.partition(b"\n")

    def put_back(table: dict[str, Any]) -> Any:
        if "$array" not in table:
            return table
        flat = np.frombuffer(blob, table["type"], int(np.prod(table["shape"])), table["$array"])
        return flat.copy().reshape(table["shape"], order=table["order"])

    state: State = json.loads(text, object_hook=put_back)
    return state
