"""Bytes from the broker become a measurement or a command, or are refused with a reason."""

import codecs
from typing import Annotated, Any, Self, get_args

from pydantic import Field, model_validator
from pydantic_core import from_json

from nextshot.adapters.journal.entries import Details, Order, Selection
from nextshot.algorithms.errors import InputError, MeasurementError
from nextshot.algorithms.messages import Measurement
from nextshot.algorithms.validation import Table, parse

MAX_PAYLOAD_BYTES = 16 * 2**20
# Parsing costs by the item, and the other streams wait meanwhile.
_MOST_ITEMS = {b",": (2_000_000, "values"), b"[": (100_000, "lists"), b"{": (100_000, "objects")}


class CommandMessage(Table):
    """Numbered like a measurement, so that it too can be resent until it is acknowledged."""

    command: Order
    which: Selection | None = Field(None, description="For `retract` and `restore`.")
    run: Annotated[str, Field(max_length=200)] | None = None
    seq: Annotated[int, Field(ge=0, lt=2**63)] | None = None

    @model_validator(mode="after")
    def _selects_if_it_must(self) -> Self:
        if self.command != "restore" and (self.command == "retract") != bool(self.which):
            raise ValueError("which: retract needs this, restore may have it, and no other command")
        return self

    @property
    def details(self) -> str | None:
        """As the journal stores them."""
        amends = self.command in ("retract", "restore")
        return Details(which=self.which).model_dump_json(exclude_none=True) if amends else None


def check_size(payload: bytes) -> None:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise MeasurementError(
            f"the payload has {len(payload):,} bytes, and the limit is {MAX_PAYLOAD_BYTES:,}; "
            "send a long trace in parts"
        )
    for mark, (most, what) in _MOST_ITEMS.items():
        if len(payload) > most and payload.count(mark) > most:
            raise MeasurementError(
                f"the payload has over {most:,} {what}, which is the limit; "
                "send a long trace in parts"
            )


def parse_measurement(payload: bytes) -> Measurement:
    data = _decode(payload)
    if not isinstance(data, dict):
        raise MeasurementError('the payload should be a JSON object, such as {"value": 1}')
    return parse(Measurement, data, MeasurementError)


def parse_command(payload: bytes) -> CommandMessage:
    """From `{"command": "reset"}`, or the bare word."""
    word = payload[:80].strip().decode("ascii", "replace")
    if word in get_args(Order) or word.isalpha():
        return parse(CommandMessage, {"command": word}, InputError)
    return parse(CommandMessage, _decode(payload), InputError)


def identify(payload: bytes) -> dict[str, str | int]:
    """The `run` and `seq` of a refused payload, as far as they can be read."""
    try:
        data = _decode(payload)
    except MeasurementError:
        return {}
    found: dict[str, str | int] = {}
    if isinstance(data, dict):
        if isinstance(run := data.get("run"), str) and len(run) <= 1000:
            found["run"] = run
        if isinstance(seq := data.get("seq"), int | float) and abs(seq) < 2**64 and seq % 1 == 0:
            found["seq"] = int(seq)
    return found


def settings_in(payload: bytes) -> dict[str, Any] | None:
    """The `settings` of a refused payload, unchecked. None if it is not JSON, or has none."""
    try:
        data = _decode(payload)
    except MeasurementError:
        return None
    settings = data.get("settings") if isinstance(data, dict) else None
    return settings if isinstance(settings, dict) else None


def _decode(payload: bytes) -> Any:
    check_size(payload)
    try:
        # This parser stops at 200 levels of nesting. It lets NaN through, for the schema to
        # refuse by the field's name. C and LabVIEW strings may bring their closing zero along.
        return from_json(payload.removeprefix(codecs.BOM_UTF8).rstrip(b"\0"), cache_strings="keys")
    except ValueError as error:
        raise MeasurementError(f"the payload is not JSON in UTF-8: {error}") from None
