"""The names of columns as people write them, with their units."""

import re
import unicodedata
from collections.abc import Sequence

_UNIT = re.compile(r"\s*[(\[]([^()\[\]]+)[)\]]\s*$")


def normalised(name: str) -> str:
    """Equal for names that look the same, such as those with either of Unicode's two µ."""
    return " ".join(unicodedata.normalize("NFKC", name).split())


def find_name(name: str, header: Sequence[str]) -> list[int]:
    name, names = normalised(name), [normalised(each).strip("'") for each in header]
    exact = [i for i, each in enumerate(names) if each == name]
    # Case is meaning in a symbol or a unit (t and T, mHz and MHz), but not in a word.
    if exact or len(name) < 4:
        return exact
    return [i for i, each in enumerate(names) if _folded(each) == _folded(name)]


def without_unit(name: str) -> str:
    return _UNIT.sub("", name[:200])


def unit_of(name: str) -> str:
    stated = _UNIT.search(name[:200])
    return stated[1] if stated else ""


def _folded(name: str) -> str:
    return re.sub(r"^[^(\[]+", lambda words: words[0].lower(), name)
