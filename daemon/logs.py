"""Logs go to standard error: readable on a terminal, and otherwise one JSON object a line."""

import logging
import sys
import time
from typing import Any, Literal

import structlog
from structlog.typing import EventDict, Processor

Level = Literal["debug", "info", "warning", "error"]

_BURST = 10
_BURST_SECONDS = 60


def configure_logs(level: Level) -> None:
    render: list[Processor] = (
        [
            _escape_control_characters,
            structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback),
        ]
        if sys.stderr.isatty()
        else [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
    )
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            *render,
        ],
        wrapper_class=structlog.make_filtering_bound_logger(getattr(logging, level.upper())),
        logger_factory=lambda *_: _StandardError(),
    )


class _StandardError:
    def _write(self, line: str) -> None:
        try:
            sys.stderr.write(line + "\n")
            sys.stderr.flush()
        except (OSError, ValueError):
            pass  # a log on a full disk must not take the daemon down with it

    debug = info = warning = error = _write


def _escape_control_characters(_logger: object, _method: str, event: EventDict) -> EventDict:
    return {
        key: repr(value) if isinstance(value, str) and not value.isprintable() else value
        for key, value in event.items()
    }


class ThrottledLog:
    """At most ten lines a minute of each event. The next line says how many were left out."""

    def __init__(self, **context: Any) -> None:
        self._log = structlog.get_logger(**context)
        self._windows: dict[str, tuple[float, int]] = {}

    def __call__(self, level: Level, event: str, **fields: Any) -> None:
        now = time.monotonic()
        since, count = self._windows.get(event, (now, 0))
        if now - since > _BURST_SECONDS:
            if count > _BURST:
                fields["lines_left_out"] = count - _BURST
            since, count = now, 0
        self._windows[event] = (since, count + 1)
        if count < _BURST:
            getattr(self._log, level)(event, **fields)
