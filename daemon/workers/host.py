"""A worker's main thread: it hands the daemon's messages to the streams."""

import faulthandler
import os
import signal
import socket
import sys
import time
import traceback

from nextshot.daemon.workers.activity import IDLE, PULSE, Activity
from nextshot.daemon.workers.channel import WorkerEnd

_THREADS = 4  # at most: a slow step gets one to itself, and more would only fight for the core
_WATCHDOG_SECONDS = 30


def serve(sock: socket.socket, activity: Activity, timeout: float) -> None:
    # A signal to the whole group is meant for the daemon, which still wants its checkpoints.
    for name in ("SIGINT", "SIGTERM", "SIGBREAK", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    for name in ("OPENBLAS_NUM", "OMP_NUM", "MKL_NUM", "VECLIB_MAXIMUM"):
        os.environ[f"{name}_THREADS"] = "1"  # the matrices are small
    sys.setswitchinterval(0.001)
    if sys.stderr:
        faulthandler.enable(all_threads=False)
    try:
        _attend(WorkerEnd(sock), activity, timeout)
    except BaseException as error:
        _give_up(error)


def _give_up(error: BaseException) -> None:
    if not isinstance(error, ConnectionError):  # or else the daemon has gone
        traceback.print_exception(error)
    os._exit(1)


def _attend(channel: WorkerEnd, activity: Activity, timeout: float) -> None:
    from threadpoolctl import threadpool_limits

    from nextshot.daemon.streams.pool import PATIENCE_SECONDS, Pool
    from nextshot.daemon.workers.inference import Inference
    from nextshot.daemon.workers.line import Line, RemoteJournal
    from nextshot.daemon.workers.upkeep import Spare

    threadpool_limits(1)
    pool, spare, streams = Pool(1, _give_up, _THREADS), Spare(), dict[int, Inference]()
    nowhere = os.open(os.devnull, os.O_WRONLY)
    tended_at = wound_at = -float("inf")
    while True:
        for slot, method, arguments in channel.receive(PATIENCE_SECONDS):
            if method == "adopt":
                config, code, *facts = arguments
                line = Line(channel, activity, slot)
                journal = RemoteJournal(line, *facts)
                streams[slot] = Inference(config, code, journal, line, pool, spare)
                pool.tend()
            else:
                stream = streams.pop(slot) if method == "dismiss" else streams[slot]
                getattr(stream, method)(*arguments)
        if (now := time.monotonic()) - tended_at >= PATIENCE_SECONDS:
            tended_at = now
            activity.mark(PULSE, IDLE)
            pool.tend()
        if now - wound_at > _WATCHDOG_SECONDS / 2:
            wound_at = now
            # It needs no interpreter lock, so it ends a frozen worker whose daemon was killed.
            faulthandler.dump_traceback_later(timeout + _WATCHDOG_SECONDS, file=nowhere, exit=True)
