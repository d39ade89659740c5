"""A stream's journal as lines of text that `replay` reads."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from nextshot.adapters.journal.layout import connect, read_meta
from nextshot.adapters.journal.state_folder import journal_path
from nextshot.adapters.journal.store import read_journal
from nextshot.adapters.recordings.records import write_json_lines
from nextshot.adapters.recordings.sheet import sheet_columns, write_sheet


def export_lines(state_dir: Path, stream: str, as_csv: bool) -> Iterator[str]:
    seed, entries = read_journal(state_dir, stream)
    if not as_csv:
        return write_json_lines(entries, seed)
    # The header takes a pass of its own, since older entries may be from another config. It is
    # opened second, so it sees every entry that is to be written, however fast the journal grows.
    columns = sheet_columns(read_journal(state_dir, stream)[1])
    return write_sheet(entries, seed, columns)


def is_pruned(state_dir: Path, stream: str) -> bool:
    """Whether retention has deleted measurements that the live belief still holds."""
    with closing(connect(journal_path(state_dir, stream), "ro")) as database:
        return bool(read_meta(database, "pruned"))
