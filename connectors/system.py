"""What differs between Linux, macOS and Windows: the event loop, signals, and open files."""

import asyncio
import signal
import sys
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")


def run_loop(job: Coroutine[Any, Any, T]) -> T:
    """Like `asyncio.run`. Windows's own kind of loop cannot watch a socket, as aiomqtt needs."""
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        if sys.platform == "win32":
            _stay_awake(runner.get_loop())
        return runner.run(job)


def _stay_awake(loop: asyncio.AbstractEventLoop) -> None:
    """On Windows, Ctrl-C does not end a wait for sockets."""
    loop.call_later(0.25, _stay_awake, loop)


def signals(*names: str) -> list[signal.Signals]:
    """Return those of the signals that this system has."""
    return [getattr(signal, name) for name in names if hasattr(signal, name)]


def catch(action: Callable[[], object], *names: str) -> None:
    """Have the running loop act on these signals."""
    loop = asyncio.get_running_loop()

    def hand_over(*_: object) -> None:
        if loop.is_closed():
            raise KeyboardInterrupt
        loop.call_soon_threadsafe(action)

    for number in signals(*names):
        try:
            loop.add_signal_handler(number, action)
        except NotImplementedError:
            signal.signal(number, hand_over)


def release(*names: str) -> None:
    """Give these signals their usual effect again."""
    for number in signals(*names):
        try:
            asyncio.get_running_loop().remove_signal_handler(number)
        except NotImplementedError:
            usual = signal.default_int_handler if number == signal.SIGINT else signal.SIG_DFL
            signal.signal(number, usual)


def allow_open_files(wanted: int) -> None:
    if sys.platform != "win32":
        with suppress(ImportError):
            import resource

            soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
            for count in (wanted, 10_240):  # macOS may refuse more, whatever its hard limit says
                with suppress(ValueError, OSError):
                    most = count if hard == resource.RLIM_INFINITY else min(hard, count)
                    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, most), hard))
                    return
