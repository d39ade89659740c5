"""How objects say what they must keep: by the names of their attributes and fields."""

from typing import Any, ClassVar, TypeVar

State = dict[str, Any]  # JSON's types, arrays and records, nested freely
Record = TypeVar("Record", bound=type)

RECORDS: dict[str, Any] = {}  # the only classes that a snapshot can make


def record(named_tuple: Record) -> Record:
    """Lets a NamedTuple stand in a state. Its name and its fields' are part of the format."""
    RECORDS[named_tuple.__name__] = named_tuple
    return named_tuple


class Stateful:
    """Loading its state into one that was built alike makes it carry on bit for bit."""

    STATE: ClassVar[tuple[str, ...]]  # attributes; a leading underscore is not stored

    def state(self) -> State:
        return {name.lstrip("_"): _saved(getattr(self, name)) for name in self.STATE}

    def load(self, state: State) -> None:
        for name in self.STATE:
            present, saved = getattr(self, name), state[name.lstrip("_")]
            if isinstance(present, Stateful):
                present.load(saved)
            elif _are_stateful(present):
                for each, its in zip(present, saved, strict=True):
                    each.load(its)
            else:
                setattr(self, name, saved)


def _saved(value: Any) -> Any:
    if _are_stateful(value):
        return [each.state() for each in value]
    return value.state() if isinstance(value, Stateful) else value


def _are_stateful(value: Any) -> bool:
    return type(value) is list and bool(value) and isinstance(value[0], Stateful)
