"""The streams that a daemon serves, and the change from one config's to another's."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

import structlog

from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.estimator import Estimator
from nextshot.algorithms.standing import Standing
from nextshot.daemon.config import Config
from nextshot.daemon.service.rehearsal import rehearse
from nextshot.daemon.service.shards import Shard
from nextshot.daemon.streams.custody import Contents, Custody
from nextshot.daemon.streams.stream import Stream, Surroundings
from nextshot.daemon.streams.user_code import forget_edited, note_code, sources_of

_LEAVE_SECONDS = 4.0
_Identity = tuple[StreamConfig, str, Sequence[object]]


class Plan(NamedTuple):
    """A change that is known to be possible."""

    config: Config
    added: dict[str, tuple[Estimator, Custody, Contents]]
    changed: dict[str, Estimator]
    removed: list[str]


class Roster:
    """`streams` is replaced, never changed, as other threads read it."""

    def __init__(self, config: Config, shard: Shard | None) -> None:
        self.config, self._shard, self._folder = config, shard, config.storage.dir
        forget_edited(module for table in config.streams.values() for module in table.modules)
        self.priors = _compiled(config, self._served(config))
        self._identities = {name: _identity(config, name) for name in self.priors}
        self.streams: dict[str, Stream] = {}
        self.leaving: list[Stream] = []  # with entries that are still to be written
        self._elsewhere: dict[str, Standing] = {}  # of other shards' streams

    @property
    def sources(self) -> list[str]:
        return sorted({x.config.source.topic for x in self.priors.values() if x.config.source})

    def open(self, around: Surroundings) -> None:
        """Raises InputError if a journal is another daemon's."""
        self._around = around
        opened = self._opened(self.priors)
        self.streams = {name: Stream(name, *each, around) for name, each in opened.items()}
        for stream in self.streams.values():
            stream.chronicle.mark("start", "The daemon began to serve the stream.")

    def close(self) -> None:
        for stream in (*self.streams.values(), *self.leaving):
            stream.close()

    def plan(self, config: Config, timeout: float) -> Plan:
        """On another thread. If it raises, nothing has changed."""
        served = self._served(config)
        touched = [name for name in served if self._identities.get(name) != _identity(config, name)]
        if with_code := [name for name in touched if config.streams[name].modules]:
            rehearse(config, with_code, timeout)
            forget_edited(module for name in with_code for module in config.streams[name].modules)
        priors = _compiled(config, touched)
        for name in (each for each in served if each not in touched):
            # This also checks a stream against the changes upstream of it.
            table, stream = config.stream(name), self.streams[name]
            if stream.awaited and table != stream.config:
                priors |= _compiled(config, [name])
        added = self._opened({name: x for name, x in priors.items() if name not in self.streams})
        changed = {name: x for name, x in priors.items() if name in self.streams}
        return Plan(config, added, changed, [name for name in self.streams if name not in served])

    async def carry_out(self, plan: Plan, reroute: Callable[[], Awaitable[None]]) -> None:
        gone = [self.streams[name] for name in plan.removed]
        new = {name: Stream(name, *each, self._around) for name, each in plan.added.items()}
        for stream in new.values():
            stream.chronicle.mark("reload", "The stream was added to the config.")
        priors = self.priors | plan.changed | {name: x[0] for name, x in plan.added.items()}
        streams, served = self.streams | new, self._served(plan.config)
        self.config, self.leaving = plan.config, self.leaving + gone
        self.streams = {name: streams[name] for name in served}
        self.priors = {name: priors[name] for name in served}
        self._identities = {name: _identity(plan.config, name) for name in served}
        if new and plan.changed:
            await reroute()  # A new stream is listened to before its first design can go out.
        for name, prior in plan.changed.items():
            await self.streams[name].reconfigure(prior)
        await reroute()
        await asyncio.gather(*map(self._dismiss, gone))

    def standing_of(self, name: str) -> Standing | None:
        stream = self.streams.get(name)
        return stream.bulletin.standing() if stream else self._elsewhere.get(name)

    def standing_changed(self, name: str) -> None:
        for stream in self.streams.values():
            if name in stream.inheritance.upstream:
                stream.look_upstream()

    def hear_standing(self, name: str, payload: bytes, _retained: bool) -> None:
        with contextlib.suppress(ValueError):
            self._elsewhere[name] = Standing.model_validate_json(payload)
            self.standing_changed(name)

    async def _dismiss(self, stream: Stream) -> None:
        """Its journal stays, and nothing that was received is left unwritten."""
        deadline = time.monotonic() + _LEAVE_SECONDS
        while stream.recorder.waiting and time.monotonic() < deadline:
            await asyncio.sleep(0.02)
        stream.inference.stop()
        while stream.inference.is_at_work and time.monotonic() < deadline:
            await asyncio.sleep(0.02)
        stream.recorder.stop()
        while not stream.recorder.task.done:
            await asyncio.sleep(0.02)
        stream.retire()
        self.leaving = [each for each in self.leaving if each is not stream]
        self._around.metrics.forget_stream(stream.name)

    def _served(self, config: Config) -> list[str]:
        return [name for name in config.streams if not self._shard or self._shard.serves(name)]

    def _opened(
        self, priors: dict[str, Estimator]
    ) -> dict[str, tuple[Estimator, Custody, Contents]]:
        custodies = {name: Custody(self._folder, name, prior) for name, prior in priors.items()}
        with contextlib.ExitStack() as attempt:
            for custody in custodies.values():
                attempt.callback(custody.close)
                custody.open()
            attempt.pop_all()
        return {name: (priors[name], each, each.contents()) for name, each in custodies.items()}


def _compiled(config: Config, names: list[str]) -> dict[str, Estimator]:
    try:
        priors = {name: config.estimator(name) for name in names}
        for name, prior in priors.items():
            for notice in prior.advice():
                structlog.get_logger().warning("check the config", stream=name, reason=notice)
        return priors
    finally:  # also if one is refused, so that a later edit is noticed
        for table in config.streams.values():
            note_code(table)


def _identity(config: Config, name: str) -> _Identity:
    """The fingerprint, as the order of a table's keys counts too."""
    table = config.streams[name]
    return table, table.fingerprint(), sources_of(table)
