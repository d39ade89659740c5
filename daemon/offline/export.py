"""A stream's journal as lines of text that `replay` reads."""

from collections.abc import Iterator

from nextshot.adapters.journal.reading import StoredJournal
from nextshot.adapters.recordings.records import write_json_lines
from nextshot.adapters.recordings.sheet import sheet_columns, write_sheet


def export_lines(journal: StoredJournal, as_csv: bool) -> Iterator[str]:
    if not as_csv:
        return write_json_lines(journal.entries(), journal.seed)
    # The header takes a pass of its own, since older entries may be from another config.
    return write_sheet(journal.entries(), journal.seed, sheet_columns(journal.entries()))
