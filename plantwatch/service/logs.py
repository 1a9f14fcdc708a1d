"""Logs, on standard error: JSON lines, or plain text on a terminal."""

import sys
import time
from typing import Any

import structlog
from structlog.typing import EventDict, FilteringBoundLogger, Processor

LEVELS = ("debug", "info", "warning", "error")


def make_log(level: str = "info") -> FilteringBoundLogger:
    """Return a logger of its own, leaving a program's configuration of structlog alone."""
    # Both forms quote values, so users' text cannot pass for a line of its own.
    render: Processor = structlog.processors.JSONRenderer()
    if sys.stderr.isatty():
        plain = structlog.dev.plain_traceback
        render = structlog.dev.ConsoleRenderer(repr_native_str=True, exception_formatter=plain)
    processors: list[Processor] = [
        _Throttle(),
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper("iso"),
        structlog.processors.format_exc_info,
        render,
    ]
    wrapper = structlog.make_filtering_bound_logger(level)
    log: FilteringBoundLogger = structlog.wrap_logger(_Writer(), processors, wrapper).bind()
    return log


class _Writer:
    """A log on a full disk, or down a closed pipe, must not stop the service."""

    def msg(self, line: str) -> None:
        try:
            sys.stderr.write(f"{line}\n")
            sys.stderr.flush()
        except OSError:
            return

    debug = info = warning = error = msg


class _Throttle:
    """Lets a unit's warning through ten times a minute, and then counts it."""

    def __init__(self) -> None:
        self._seen: dict[tuple[Any, Any], tuple[float, int]] = {}

    def __call__(self, _: object, level: str, entry: EventDict) -> EventDict:
        if level in ("warning", "error"):
            key, now = (entry.get("unit"), entry["event"]), time.monotonic()
            since, count = self._seen.get(key, (now, 0))
            if now - since > 60:
                entry.update({"left_out_before": count - 10} if count > 10 else {})
                since, count = now, 0
            self._seen[key] = since, count + 1
            if count >= 10:
                raise structlog.DropEvent
        return entry
