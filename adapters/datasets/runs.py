"""Which one of a file's runs, scans or sweeps is meant. Several are never merged."""

from collections.abc import Mapping

from nextshot.algorithms.errors import InputError
from nextshot.algorithms.validation import quote

_MOST_LISTED = 20


def choose_run(titles: Mapping[str, str], wanted: str | None, noun: str) -> str:
    """One of the keys of `titles`, which are the runs' numbers, oldest first."""
    numbers = list(titles)
    if not numbers:
        raise InputError(f"the file has no {noun}s")
    if wanted == "last" or (wanted is None and len(numbers) == 1):
        return numbers[-1]
    if wanted is not None and wanted in titles:
        return wanted
    listed = ", ".join(f"{each} {titles[each]}".strip() for each in numbers[-_MOST_LISTED:])
    cause = f"choose a {noun}" if wanted is None else f"there is no {noun} {quote(wanted)}; choose"
    raise InputError(f"{cause} with --run NUMBER or --run last; the newest are {listed}")
