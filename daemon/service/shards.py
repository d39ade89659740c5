"""Splitting one config's streams over several daemons, with no coordination between them."""

import hashlib
import re
from dataclasses import dataclass
from typing import Self

from nextshot.algorithms.errors import InputError


@dataclass(frozen=True)
class Shard:
    """Part `index` of `count`, from 1."""

    index: int
    count: int

    @classmethod
    def parse(cls, text: str) -> Self:
        found = re.fullmatch(r"([0-9]{1,3})/([0-9]{1,3})", text)
        if not found or not 1 <= int(found[1]) <= int(found[2]):
            raise InputError(f"--shard: write I/N with I from 1 to N, such as 1/2, not {text!r}")
        return cls(int(found[1]), int(found[2]))

    @property
    def name(self) -> str:
        return f"{self.index}-of-{self.count}"

    def serves(self, stream: str) -> bool:
        return shard_of(stream, self.count) == self.index


def shard_of(stream: str, count: int) -> int:
    """Rendezvous hashing: other streams do not matter, and a new shard only takes streams."""
    return max(
        range(1, count + 1),
        key=lambda index: hashlib.sha256(f"{index}/{stream}".encode()).digest(),
    )
