"""Makes a sound journal of what a damaged one still holds, and keeps the damaged file."""

import contextlib
import json
import secrets
import shutil
import sqlite3
import time
from pathlib import Path
from typing import NamedTuple

from nextshot.adapters.journal.checkpoints import insert_checkpoint
from nextshot.adapters.journal.layout import (
    connect,
    decode_entry,
    decode_left_out,
    drafting,
    raise_version,
    read_page,
    verify,
    version_for,
)
from nextshot.adapters.journal.salvage import Salvage
from nextshot.adapters.journal.state_folder import DamageError


class Repair(NamedTuple):
    measurements: int
    ending: str
    losses: list[str]
    kept: Path
    lacks_history: bool  # retention had deleted some, and no checkpoint is left to stand for them


def is_sound(path: Path) -> bool:
    """Both the file, and each entry in it."""
    try:
        verify(path)
    except DamageError:
        return False
    with contextlib.closing(connect(path, "ro")) as database:
        position = 0
        while rows := read_page(database, position, 2**63 - 1):
            if not all(map(decode_entry, rows)):
                return False
            position = rows[-1][0]
    return True


def repair(path: Path) -> Repair:
    """Hold the stream's lock. Raises OSError or sqlite3.Error, and then has changed nothing."""
    salvage = Salvage(path)
    kept = path.with_name(
        f"{path.name}.damaged-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"
    )
    with drafting(path) as database:
        measurements = _fill(database, salvage)
        losses = salvage.losses()
        shutil.copyfile(path, kept)
        with contextlib.suppress(FileNotFoundError):
            shutil.copyfile(f"{path}-wal", f"{kept}-wal")
    lacks_history = bool(salvage.pruned and not salvage.checkpoints)
    return Repair(measurements, salvage.ending, losses, kept, lacks_history)


def _fill(database: sqlite3.Connection, salvage: Salvage) -> int:
    database.execute("BEGIN")
    rows = ((each.position, *each.record) for each in salvage.entries())
    database.executemany("INSERT OR IGNORE INTO entries VALUES (?,?,?,?,?,?)", rows)
    meta: dict[str, object] = {"seed": secrets.randbits(53)} | salvage.meta
    meta["repaired"] = "yes"  # The last entries may be lost, and with them the position.
    if "left_out" in meta:  # new entries will take the positions beyond the end
        fingerprint, reasons = decode_left_out(str(meta["left_out"]))
        kept = [(position, why) for position, why in reasons.items() if position <= salvage.last]
        meta["left_out"] = json.dumps([fingerprint, kept])
    database.executemany("INSERT INTO meta VALUES (?, ?)", meta.items())
    # Otherwise the belief is rebuilt, so that it is what an export replays to.
    for each in reversed(salvage.checkpoints[:2]) if salvage.pruned else ():
        position = min(each.position, max(salvage.last, salvage.pruned))
        insert_checkpoint(database, each._replace(position=position))
    saved = database.execute("SELECT command, measurement FROM entries")
    raise_version(database, max((version_for(*row) for row in saved), default=0))
    database.execute("COMMIT")
    return int(database.execute("SELECT count(*) - count(command) FROM entries").fetchone()[0])
