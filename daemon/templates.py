"""Writes out the streams of a config that uses `[templates]` and `[each]`."""

import itertools
import json
import re
from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel

from nextshot.algorithms.errors import ConfigError
from nextshot.algorithms.validation import quote, suggest

Tables = dict[str, Any]

_MOST_STREAMS = 10_000
# In a table of such a kind, each key on the left makes those on its right meaningless.
_PRIORS = ("uniform", "loguniform", "normal", "fixed", "from", "widen")
_DEFINITIONS = ("formula", "builtin", "function", "n")
_DISPLACES: dict[str, dict[str, tuple[str, ...]]] = {
    "parameters": {
        "uniform": _PRIORS,
        "loguniform": (*_PRIORS, "periodic"),
        "normal": (*_PRIORS, "periodic"),
        "from": (*_PRIORS[:4], "periodic"),
        "fixed": (*_PRIORS, "periodic", "drift", "revert", "limits"),
    },
    "models": {"formula": _DEFINITIONS, "builtin": _DEFINITIONS[:3], "function": _DEFINITIONS},
    "settings": {"values": ("min", "max", "step"), "min": ("values",), "max": ("values",)},
    "columns": {"formula": ("name", "axis"), "name": ("formula",)},
}


def expanded(document: Tables) -> tuple[Tables, dict[str, str]]:
    """The config with plain streams alone, and by stream the tables that went into it."""
    if "template" in document:
        raise ConfigError("unknown key 'template'; write [templates.NAME]")
    streams, lists = document.get("streams"), _lists(document.get("each", {}))
    templates = _table("templates", document.get("templates", {}))
    if not isinstance(streams, dict):
        return document, {}
    for name in templates:
        _inherited(f"templates.{name}", _table(f"templates.{name}", templates[name]), templates)
    layers: dict[str, list[tuple[str, Any, dict[str, str]]]] = {}
    for pattern, table in streams.items():
        for words in _combinations(pattern, lists):
            found = layers.setdefault(name := _filled(pattern, words), [])
            if any(other == pattern for other, *_ in found):
                raise ConfigError(
                    f"streams: {quote(pattern)} makes {quote(name)} twice; part its words with _"
                )
            found.append((pattern, table, words))
            if len(layers) > _MOST_STREAMS:
                raise ConfigError(f"each: these lists make over {_MOST_STREAMS:,} streams")
    plain, origins = {}, {}
    for name, found in layers.items():
        found.sort(key=lambda layer: -len(layer[2]))  # the most particular comes last, and wins
        table, words = found[0][1], found[0][2]
        for pattern, own, more in found[1:]:
            table, words = _merged(table, _table(f"streams.{pattern}", own)), words | more
        used = [f'streams."{pattern}"' for pattern, *_ in found if pattern != name]
        if isinstance(table, dict) and "template" in table:
            used.append(f"templates.{table['template']}")
            table = _inherited(f"streams.{name}", table, templates)
        plain[name] = _filled(table, words) if words else table
        origins[name] = " and ".join(used)
    return document | {"streams": plain, "templates": {}, "each": {}}, origins


def _table(key: str, found: Any) -> Tables:
    if not isinstance(found, dict):
        raise ConfigError(f"{key}: should be a table of keys and values, not {quote(found)}")
    return found


def _lists(each: Any) -> dict[str, list[str]]:
    for word, items in _table("each", each).items():
        if not (isinstance(items, list) and items and {*map(type, items)} <= {str, int}):
            raise ConfigError(f'each.{word}: give a list such as ["q0", "q1"], not {quote(items)}')
        if len({*map(str, items)}) < len(items):
            raise ConfigError(f"each.{word}: an item is listed twice")
    return {word: list(map(str, items)) for word, items in each.items()}


def _combinations(pattern: str, lists: dict[str, list[str]]) -> Iterator[dict[str, str]]:
    words = [part.partition("}")[0] for part in str(pattern).split("{")[1:] if "}" in part]
    for word in words:
        if word not in lists:
            raise ConfigError(
                f"streams: {quote(pattern)} needs a list, such as each.{word} = "
                f'["q0", "q1"]' + f"; {suggest(word, lists)}" * bool(lists)
            )
    words = list(dict.fromkeys(words))
    for items in itertools.product(*(lists[word] for word in words)):
        yield dict(zip(words, items, strict=True))


def _filled(value: Any, words: dict[str, str]) -> Any:
    if isinstance(value, dict):
        return {key: _filled(each, words) for key, each in value.items()}
    if isinstance(value, list):
        return [_filled(each, words) for each in value]
    for word, item in words.items() if isinstance(value, str) else ():
        value = value.replace(f"{{{word}}}", item)
    return value


def _inherited(key: str, table: Tables, templates: Tables) -> Tables:
    """A template may have a template of its own."""
    table, seen = dict(table), list[str]()
    while (name := table.pop("template", None)) is not None:
        if not isinstance(name, str) or name not in templates:
            hint = suggest(name, templates)
            raise ConfigError(f"{key}.template: there is no template {quote(name)}; {hint}")
        if name in seen:
            raise ConfigError(f"{key}.template: a cycle, {' -> '.join([*seen, name])}")
        seen.append(name)
        table = _merged(_table(f"templates.{name}", templates[name]), table)
    return table


def _merged(base: Any, own: Any, path: tuple[str, ...] = ()) -> Any:
    if not (isinstance(base, dict) and isinstance(own, dict)):
        return own
    rules = _DISPLACES.get(path[-2], {}) if len(path) in (2, 4) else {}
    displaced = {each for key in own for each in rules.get(key, ())}
    kept = {key: value for key, value in base.items() if key not in displaced}
    return kept | {key: _merged(kept.get(key), value, (*path, key)) for key, value in own.items()}


def as_toml(table: Any, path: tuple[str, ...] = ()) -> Iterator[str]:
    """A line for each key that a checked table was given."""
    if isinstance(table, BaseModel):
        fields = type(table).model_fields.items()
        table = {x.alias or k: getattr(table, k) for k, x in fields if k in table.model_fields_set}
    if not isinstance(table, dict):
        text = json.dumps(table, ensure_ascii=False)
        yield ".".join(path) + " = " + (text if '"' in text else text.replace("Infinity", "inf"))
        return
    for key, value in table.items():
        is_bare = re.fullmatch(r"[A-Za-z0-9_-]+", key)
        yield from as_toml(value, (*path, key if is_bare else json.dumps(key, ensure_ascii=False)))
