"""Measurements out of somebody else's payloads, for an instrument that cannot be changed."""

import re
from datetime import UTC, datetime

from pydantic_core import from_json

from nextshot.adapters.broker.packets import is_filter
from nextshot.adapters.mqtt.topics import ROOT, unshared
from nextshot.algorithms.config import READING_FIELDS, StreamConfig
from nextshot.algorithms.errors import ConfigError, MeasurementError
from nextshot.algorithms.messages import QUADRATURES, Measurement
from nextshot.algorithms.models.likelihoods import kinds_that_take
from nextshot.algorithms.validation import parse, quote, suggest

# Wider than JSON's numbers: SCPI instruments write +1.5E-03.
_DECIMAL = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
# As seconds since 1970 this is the year 5138, so a later time counts ms, µs or ns.
_LATEST_SECONDS = 1e11


def check_source(config: StreamConfig) -> None:
    """Raise ConfigError, with a key path inside the stream's table, if `source` cannot work."""
    if config.source is None:
        return
    _check_topic(config.source.topic)
    fields = config.source.fields
    if not fields:
        return
    models = config.models.values()
    channels = [name for each in models if isinstance(each.formula, dict) for name in each.formula]
    known = [*READING_FIELDS, *config.settings, *channels, *QUADRATURES]
    for key, path in fields.items():
        # A Python function's channels show only when it is called.
        if key not in known and not any(each.function for each in models):
            raise ConfigError(f"source.fields: unknown key {quote(key)}; {suggest(key, known)}")
        if not path:
            raise ConfigError(f'source.fields.{key}: give a path into the payload, as "data.{key}"')
    for name in config.settings:
        if name not in fields:
            raise ConfigError(f"source.fields.{name}: give the path to this setting in the payload")
    if ("value" in fields) == bool(_channels(fields, config)):
        raise ConfigError("source.fields: give the path to either value, or each channel by name")
    for key in ("shots", "sigma"):
        if key in fields and key != config.likelihood.field:
            kinds = kinds_that_take(key)
            raise ConfigError(f"source.fields.{key}: this is for noise = {kinds}; remove it")


def map_payload(payload: bytes, config: StreamConfig) -> Measurement:
    """The measurement in a payload from the stream's `source.topic`, or else MeasurementError."""
    fields = config.source.fields if config.source else {}
    document = _decode(payload)
    if not fields:
        return parse(Measurement, _unmapped(document), MeasurementError)
    found: dict[str, object] = {}
    for key, path in fields.items():
        label = f"{key} (at {quote(path)})"
        item = _follow(document, path, label)
        if key in config.labels:
            found[key] = item
        elif key == "time" and isinstance(item, list):
            found[key] = [_seconds(each, label) for each in item]
        elif key == "time":
            found[key] = _seconds(item, label)
        elif config.likelihood.yes_or_no and key != "shots":
            found[key] = _numbers(_clicks_as_counts(item), label)
        else:
            found[key] = _numbers(item, label)
    table: dict[str, object] = {key: found[key] for key in READING_FIELDS if key in found}
    table["settings"] = {name: found[name] for name in config.settings if name in found}
    table.setdefault("value", {name: found[name] for name in _channels(fields, config)})
    return parse(Measurement, table, MeasurementError)


def _check_topic(topic: str) -> None:
    if unshared(topic).split("/")[0] == ROOT:
        raise ConfigError("source.topic: the topics under nextshot/ are the daemon's own")
    if topic.startswith("$share/") and topic.count("/") < 2:
        raise ConfigError("source.topic: write a shared subscription as $share/GROUP/TOPIC")
    if not is_filter(unshared(topic)) or len(topic.encode()) > 65535:
        raise ConfigError(
            f"source.topic: {quote(topic)} is not an MQTT topic; + stands for one whole level, "
            "and # for the last"
        )


def _channels(fields: dict[str, str], config: StreamConfig) -> list[str]:
    return [key for key in fields if key not in READING_FIELDS and key not in config.settings]


def _decode(payload: bytes) -> object:
    # Firmware in C often sends a string's closing NUL with it.
    text = payload.decode("utf-8-sig", errors="replace").strip(" \t\r\n\0")
    if _DECIMAL.fullmatch(text):
        return float(text)
    try:
        return from_json(text)
    except ValueError as error:
        raise MeasurementError(
            f"value: the payload {quote(text)} is neither a number nor JSON ({error})"
        ) from None


def _unmapped(document: object) -> object:
    """With no `fields`, a payload is the value itself, or a measurement as on our own topic."""
    if not isinstance(document, dict):
        return {"value": _numbers(document, "value")}
    if "value" not in document:
        raise MeasurementError(
            f"value: the payload has the keys {quote(list(document))}; "
            "say which is the value in source.fields"
        )
    return document


def _follow(item: object, path: str, label: str) -> object:
    steps = path.split(".")
    while steps:
        if isinstance(item, dict):
            # A key may itself hold dots; the longest that fits wins.
            for end in range(len(steps), 0, -1):
                if (key := ".".join(steps[:end])) in item:
                    item, steps = item[key], steps[end:]
                    break
            else:
                raise MeasurementError(
                    f"{label}: the payload has no {quote(steps[0])}, only {quote(list(item))}"
                )
        elif isinstance(item, list) and steps[0].isdecimal() and int(steps[0]) < len(item):
            item, steps = item[int(steps[0])], steps[1:]
        else:
            raise MeasurementError(f"{label}: there is no {quote(steps[0])} in {quote(item)}")
    return item


def _clicks_as_counts(item: object) -> object:
    if isinstance(item, list):
        return [int(each) if isinstance(each, bool) else each for each in item]
    return int(item) if isinstance(item, bool) else item


def _numbers(item: object, label: str) -> object:
    """A number, a trace, or a table of channels that holds either."""
    if isinstance(item, dict):
        return {name: _trace(each, label) for name, each in item.items()}
    return _trace(item, label)


def _trace(item: object, label: str) -> float | list[float]:
    if isinstance(item, list):
        return [_number(each, label) for each in item]
    return _number(item, label)


def _number(item: object, label: str) -> float:
    if isinstance(item, str) and _DECIMAL.fullmatch(item.strip()):
        item = float(item)
    if isinstance(item, bool) or not isinstance(item, int | float) or not abs(item) <= 1e100:
        raise MeasurementError(f"{label}: should be a finite number, not {quote(item)}")
    return float(item)


def _seconds(item: object, label: str) -> float:
    if isinstance(item, str) and not _DECIMAL.fullmatch(item.strip()):
        try:
            moment = datetime.fromisoformat(item.strip())
        except ValueError:
            raise MeasurementError(
                f"{label}: should be seconds or an ISO 8601 time, not {quote(item)}"
            ) from None
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    time = _number(item, label)
    for per_second in (1e9, 1e6, 1e3):
        if time > _LATEST_SECONDS * per_second / 1e3:
            return time / per_second
    return time
