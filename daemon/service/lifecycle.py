"""The daemon as a whole: state, HTTP, broker and streams, started and stopped in order."""

import asyncio
import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial

from threadpoolctl import threadpool_limits

from nextshot.adapters.dashboard.history import History
from nextshot.adapters.journal.state_folder import StorageError
from nextshot.adapters.monitoring.http import monitoring_routes, serve_http
from nextshot.adapters.monitoring.metrics import Metrics, Sample
from nextshot.adapters.mqtt.connection import BrokerAddress
from nextshot.adapters.mqtt.embedded_broker import EmbeddedBroker
from nextshot.adapters.mqtt.topics import RELOAD, RELOADED, STATUS, stream_topic
from nextshot.algorithms.errors import InputError
from nextshot.daemon.config import Config
from nextshot.daemon.logs import Level, ThrottledLog, configure_logs
from nextshot.daemon.service.dashboard import dashboard_routes
from nextshot.daemon.service.link import Link, Route
from nextshot.daemon.service.reloading import Reloader
from nextshot.daemon.service.roster import Plan, Roster
from nextshot.daemon.service.seat import Seat, Session
from nextshot.daemon.service.shards import Shard
from nextshot.daemon.streams.pool import PATIENCE_SECONDS, Pool
from nextshot.daemon.streams.stream import Stream, Surroundings
from nextshot.daemon.workers.supervisor import Supervisor

_THREADS = 4  # that wait on the disk
_STOP_SECONDS = 4.0
_RETRY_SECONDS = 1.0
_WATCH_SECONDS = 2.0


class Service:
    """`streams` holds each served Stream by name; it is empty while the state cannot be opened."""

    def __init__(self, config: Config, shard: Shard | None = None) -> None:
        if shard is not None and config.broker is None:
            raise InputError("--shard needs a broker that all the shards share; set [broker] url")
        self._config, self._shard = config, shard
        self._roster = roster = Roster(config, shard)
        self.broker: BrokerAddress = config.broker_address()
        self.http_url = ""
        self._log = ThrottledLog()
        self._metrics = Metrics(self._samples)
        listen, report = config.embedded.host_and_port, partial(self._log, "warning")
        self._embedded: EmbeddedBroker | None = None
        if not config.broker:
            self._embedded = EmbeddedBroker(*listen, report, waits_for_owner=True)
        status_topic = f"{STATUS}/{shard.name}" if shard else STATUS
        self._link = Link(
            self._locate_broker, status_topic, self._metrics.connections, not config.broker
        )
        self._pool = Pool(_THREADS, lambda x: self._log("error", "internal error", exc_info=x))
        self.supervisor = Supervisor(config.workers, len(roster.priors), self._metrics)
        self._history = History(
            config.storage.dir, lambda why: self._log("warning", "history failing", reason=why)
        )
        answer = partial(self._link.publish, RELOADED, retain=False)
        self._reloader = Reloader(roster, self._link.daemon, self._reload, answer)
        self._seat: Seat | None = None
        self._storage_trouble: str | None = None
        self._started, self._ended = threading.Event(), threading.Event()
        self._stopping = False
        self._failure: BaseException | None = None

    @property
    def streams(self) -> dict[str, Stream]:
        return self._roster.streams

    def reload(self) -> None:
        """Read the config's file again, soon. The log says what came of it."""
        self._reloader.ask()

    def problems(self) -> list[str]:
        """Why a measurement would not be answered now. `/readyz` shows these."""
        if self._storage_trouble:
            return [self._storage_trouble]
        of_streams = [problem for each in self.streams.values() for problem in each.problems()]
        return self._crashes() + self._link.problems() + of_streams

    def wait(self, seconds: float) -> bool:
        """Whether the service has ended by itself within that time."""
        return self._ended.wait(seconds)

    def _run(self) -> None:
        try:
            # aiomqtt needs a selector loop, which is not the default on Windows.
            with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
                runner.run(self._serve())
        except BaseException as error:
            self._failure = error
        finally:
            self._ended.set()
            self._started.set()

    async def _serve(self) -> None:
        async with contextlib.AsyncExitStack() as stack:
            # The state comes first: to a second daemon, the ports in use are only a symptom.
            seat = self._try_state(stack)
            stack.callback(self.supervisor.close)
            self.supervisor.start()
            routes = monitoring_routes(self._metrics.render, self._crashes, self.problems)
            routes += dashboard_routes(lambda: self.streams, self.problems)
            server = serve_http(*self._config.http.host_and_port, routes)
            self.http_url = await stack.enter_async_context(server)
            if self._embedded is not None:
                self.broker = stack.enter_context(self._embedded).address
            self._log(
                "info",
                "started",
                broker=self.broker.url + (" (embedded)" if self._embedded else ""),
                http=self.http_url,
                state=str(self._config.storage.dir),
                streams=list(self._roster.priors),
            )
            self._started.set()
            while seat is None and not self._stopping:
                await asyncio.sleep(_RETRY_SECONDS)
                seat = self._try_state(stack)
            if seat is not None:
                await self._serve_streams(seat)
        self._log("info", "stopped")

    async def _serve_streams(self, seat: Seat) -> None:
        self._seat = seat
        await self._route()
        # The embedded broker ends with the daemon, so there is no absence for a session to bridge.
        session = Session(self._embedded.owner, False, []) if self._embedded else seat.session
        link = asyncio.create_task(self._link.run(session))
        watch = asyncio.create_task(self._watch(seat))
        reloads = asyncio.create_task(self._attend_to_reloads())

        def is_over() -> bool:
            self.supervisor.tend([stream.inference for stream in self.streams.values()])
            return self._stopping or link.done() or reloads.done()

        await self._tend(is_over)
        self._stopping = True
        reloads.cancel()
        draining = asyncio.create_task(self._link.stop_listening())
        await self._tend(lambda: draining.done() or link.done() or self._broker_has_ended())
        draining.cancel()
        streams = [*self.streams.values(), *self._roster.leaving]
        for stream in streams:
            stream.inference.stop()
        # A model that crawls is left behind: what it has not finished is in the journal.
        workers = self.supervisor.workers
        await self._tend(lambda: all(x.is_ending or not x.streams for x in workers), _STOP_SECONDS)
        while link.cancel():  # Python 3.11's wait_for can swallow a cancellation
            await self._tend(link.done, _STOP_SECONDS)
        for stream in streams:
            stream.recorder.stop()
        await self._tend(lambda: all(each.recorder.task.done for each in streams), _STOP_SECONDS)
        self._pool.close()
        if lost := sum(stream.recorder.waiting for stream in streams):
            self._log("error", "measurement shed", count=lost, reason="not written before the stop")
        await watch
        for task in (link, reloads):
            if not task.cancelled():
                task.result()

    async def _attend_to_reloads(self) -> None:
        while True:
            await asyncio.sleep(2 * PATIENCE_SECONDS)
            await self._reloader.attend()

    async def _reload(self, plan: Plan) -> None:
        self.supervisor.size_for(len(self.streams) + len(plan.added) - len(plan.removed))
        await self._roster.carry_out(plan, self._route)
        assert self._seat
        with contextlib.suppress(StorageError):
            await asyncio.to_thread(self._seat.listen_to, self._roster.sources)

    async def _route(self) -> None:
        streams, hear = self.streams, self._roster.hear_standing
        upstream = {name for each in streams.values() for name in each.inheritance.upstream}
        others: dict[str, Route] = {
            stream_topic(name, "standing"): partial(hear, name) for name in upstream - set(streams)
        }
        await self._link.route(streams, others | {RELOAD: self._reloader.hear})

    async def _watch(self, seat: Seat) -> None:
        watched_at = time.monotonic()
        while not self._stopping:
            await asyncio.sleep(4 * PATIENCE_SECONDS)
            if time.monotonic() - watched_at > _WATCH_SECONDS or self._broker_has_ended():
                for stream in self.streams.values():
                    stream.bulletin.tend()
                try:
                    await asyncio.to_thread(self._mend, seat)
                except (InputError, StorageError, OSError) as error:
                    self._log("error", "cannot recover", reason=str(error))
                    await asyncio.sleep(_RETRY_SECONDS)
                watched_at = time.monotonic()

    def _broker_has_ended(self) -> bool:
        return self._embedded is not None and self._embedded.pid is None

    def _mend(self, seat: Seat) -> None:
        if self._embedded and not self._embedded.answers():
            self._log("error", "embedded broker restarted", reason="it did not answer")
            self._embedded.stop()
            self._embedded.start()
        seat.keep()
        self._history.flush()

    async def _tend(self, until: Callable[[], bool], seconds: float = float("inf")) -> None:
        deadline = time.monotonic() + seconds
        while not until() and time.monotonic() < deadline:
            self._pool.tend()
            await asyncio.sleep(PATIENCE_SECONDS)
        await asyncio.sleep(0)  # for what the threads have last handed to the event loop

    def _try_state(self, stack: contextlib.AsyncExitStack) -> Seat | None:
        """Lock the state and open the journals. Returns None if the disk fails."""
        name = f"shard {self._shard.name}" if self._shard else "all streams"
        try:
            seat = Seat(self._config.storage.dir, name, self._roster.sources)
        except StorageError as error:
            if str(error) != self._storage_trouble:
                self._log("error", "journal failing", reason=str(error))
            self._storage_trouble = str(error)
            return None
        stack.callback(seat.close)
        stack.callback(self._history.close)
        stack.callback(self._roster.close)
        self._roster.open(self._surroundings())
        self._storage_trouble = None
        return seat

    def _surroundings(self) -> Surroundings:
        return Surroundings(
            pool=self._pool,
            keep_days=self._config.storage.keep_days,
            metrics=self._metrics,
            history=self._history,
            publish=self._link.publish,
            state_changed=self._link.announce,
            standing_of=self._roster.standing_of,
            standing_changed=self._roster.standing_changed,
        )

    async def _locate_broker(self) -> BrokerAddress:
        """Afresh for each attempt: a password may have been changed."""
        if self._embedded is None:
            return await asyncio.to_thread(self._config.broker_address)
        return self._embedded.address

    def _crashes(self) -> list[str]:
        crashed = self._pool.crashed
        return ["an internal error has ended a stream; see the log, and restart"] if crashed else []

    def _samples(self) -> Iterator[Sample]:
        yield "broker_connected", {}, self._link.connected
        yield "ready", {}, not self.problems()
        yield from self.supervisor.samples()
        contested = self._link.rivals.contested()
        for name in self._roster.priors:
            yield "stream_contested", {"stream": name}, name in contested
            if stream := self.streams.get(name):
                yield from stream.samples()
                yield "due", {"stream": name}, stream.bulletin.standing().is_due(time.time())
            else:
                yield "journal_failing", {"stream": name}, True


@contextlib.contextmanager
def running(
    config: Config, shard: Shard | None = None, log_level: Level = "warning"
) -> Iterator[Service]:
    """Run the daemon on a thread of this process, for the length of a `with` block.

    A mistake in the config, a state that is in use or a port that is taken raises InputError.
    Port 0 in `[http] listen` or `[embedded] listen` takes a free port:

        config = Config.model_validate({
            "streams": {"q0": table},
            "embedded": {"listen": "127.0.0.1:0"},
            "http": {"listen": "127.0.0.1:0"},
            "storage": {"dir": folder},
        })
        with running(config) as service:
            service.broker.url, service.http_url, service.streams["q0"].estimate

    The ports are open when the block starts. `service.problems()` is empty once the streams have
    recovered and the broker is connected.
    """
    configure_logs(log_level)
    service = Service(config, shard)
    thread = threading.Thread(target=service._run, name="service", daemon=True)
    # The matrices are small: more BLAS threads only fight the streams for the cores.
    with threadpool_limits(1):
        thread.start()
        try:
            service._started.wait()
            if service._failure is None:
                yield service
        finally:
            service._stopping = True
            thread.join()
    if service._failure is not None:
        raise service._failure
