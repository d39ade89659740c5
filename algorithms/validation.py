"""Turns pydantic's list of errors into one message that names the key and the fix."""

import difflib
import re
import reprlib
from collections.abc import Iterable
from typing import Any, ClassVar, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from nextshot.algorithms.errors import InputError

Parsed = TypeVar("Parsed", bound=BaseModel)


def suggest(name: object, known: Iterable[str]) -> str:
    """The end of a message about an unknown name."""
    by_lower = {each.lower(): each for each in known}
    nearest = difflib.get_close_matches(str(name)[:100].lower(), by_lower, n=1)
    if nearest:
        return f"did you mean {by_lower[nearest[0]]!r}?"
    return f"the choices are {', '.join(by_lower.values())}" if by_lower else "none is defined"


def quote(value: object) -> str:
    """A user's value, cut short enough for a message."""
    return reprlib.repr(value)


def sweep_key(value: str | float) -> str:
    """A setting's value, as it stands in the name of a parameter that is `per` that setting."""
    return value if isinstance(value, str) else repr(float(value)).removesuffix(".0")


class Table(BaseModel):
    """A table in a config. It refuses an unknown key, and suggests the nearest known one."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
    HABITS: ClassVar[dict[str, str]] = {}  # keys of other fitting programs, and what to write

    @model_validator(mode="before")
    @classmethod
    def _known_keys_only(cls, data: Any) -> Any:
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in data if isinstance(data, dict) else ():
            if key not in known:
                hint = cls.HABITS.get(key) or suggest(key, known)
                raise ValueError(f"unknown key {quote(key)}; {hint}")
        return data


def parse(shape: type[Parsed], data: object, error: type[InputError]) -> Parsed:
    """`data` as a `shape`, or else `error` about the first thing wrong with it."""
    try:
        return shape.model_validate(data)
    except ValidationError as failure:
        raise error(_explain(failure, data)) from None


def _explain(failure: ValidationError, data: object) -> str:
    # A value that fits no member of a union fails once for each; the deepest says the most.
    problems = [(_path(each["loc"], data, each["type"]), each) for each in failure.errors()[:20]]
    first = problems[0][0]
    related = [pair for pair in problems if pair[0][: len(first)] == first]
    path, problem = max(related, key=lambda pair: (len(pair[0]), "_type" not in pair[1]["type"]))
    if problem["type"] == "missing":
        text = "this is required"
    elif problem["type"] == "value_error":
        text = problem["msg"].removeprefix("Value error, ")
    elif problem["type"] in ("model_type", "dict_type"):
        text = f"should be a table of keys and values, not {quote(problem['input'])}"
    else:
        # pydantic writes a bound such as 1e-100 out in full.
        rule = re.sub(r"[\d.]{25,}", lambda bound: f"{float(bound[0]):g}", problem["msg"])
        text = f"{rule.removeprefix('Input ')}, not {quote(problem['input'])}"
    return f"{'.'.join(path)}: {text}" if path else text


def _path(location: tuple[int | str, ...], data: Any, kind: str) -> list[str]:
    """The keys that lead to an error, less the names of union members that pydantic adds."""
    keys = []
    for step in location:
        in_table = isinstance(data, dict) and step in data
        in_list = isinstance(data, list | tuple) and isinstance(step, int) and step < len(data)
        if in_table or in_list:
            data = data[step]
            keys.append(str(step)[:80])
    return [*keys, str(location[-1])] if kind == "missing" else keys
