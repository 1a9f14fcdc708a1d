"""The whole service on one event loop: its units, its HTTP server, and its signals."""

import asyncio
import gc
import ipaddress
import resource
import signal
import socket
import sys
from collections.abc import AsyncIterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from aiohttp import web
from structlog.typing import FilteringBoundLogger

from monitor.core.errors import InputError
from plantwatch.service import systemd
from plantwatch.service.fleet import Fleet
from plantwatch.service.options import Options, parse_address
from plantwatch.service.routes import make_app

FIRST_CONNECTION = 3.0  # seconds for which HTTP waits, so that what answers is also subscribed

_ENDINGS = (signal.SIGTERM, signal.SIGINT)


@dataclass(frozen=True)
class Running:
    """A service that has started."""

    fleet: Fleet
    url: str
    token: str


def listen(address: str) -> socket.socket:
    host, port = parse_address(address)
    try:
        family, *_, place = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        return socket.create_server(place, family=family)
    except (OSError, UnicodeError) as error:
        reason = (getattr(error, "strerror", "") or str(error)).partition(" (")[0]
        raise InputError(
            f"Cannot listen on {address}: {reason}. Choose another address with --listen."
        ) from None


@asynccontextmanager
async def running(
    paths: Sequence[Path],
    options: Options,
    sock: socket.socket,
    token: str,
    log: FilteringBoundLogger,
) -> AsyncIterator[Running]:
    """Start the units and answer HTTP. On leaving, drain and save. It wants a loop of its own."""
    _tune()
    options.state.make()
    fleet = Fleet(paths, options, log)
    async with AsyncExitStack() as stack:
        stack.callback(asyncio.create_task(fleet.side.run()).cancel)
        stack.push_async_callback(fleet.stop)
        await fleet.load(first=True)
        with suppress(TimeoutError):
            async with asyncio.timeout(FIRST_CONNECTION):
                for link in filter(None, [unit.link for unit in fleet.units.values()]):
                    await link.tried.wait()
        host, port = sock.getsockname()[:2]
        bound = ipaddress.ip_address(host)
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)  # noqa: S104
        url = f"http://{f'[{host}]' if bound.version == 6 else host}:{port}"
        token = token or options.state.own_token()
        options.state.write("address", url)
        app = make_app(fleet, token, loopback=bound.is_loopback)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=2)
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        await web.SockSite(runner, sock).start()
        log.info("listening", url=url, units=len(fleet.units), state=str(options.state.path))
        gc.set_threshold(700)  # Python's own: the command line raised it for the start
        yield Running(fleet, url, token)


async def until_stopped(
    paths: Sequence[Path],
    options: Options,
    sock: socket.socket,
    token: str,
    log: FilteringBoundLogger,
) -> None:
    """Run until SIGTERM or SIGINT, and reload on SIGHUP."""
    stop, hangup = stop_signal(), asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, hangup.set)

    async def keep_reloading(fleet: Fleet) -> None:
        while await hangup.wait():
            hangup.clear()
            try:
                await asyncio.shield(fleet.load())
            except InputError as error:
                log.error("the old settings are kept", reason=str(error))

    watchdog = asyncio.create_task(systemd.feed_watchdog())
    async with running(paths, options, sock, token, log) as service:
        reloading = asyncio.create_task(keep_reloading(service.fleet))
        systemd.notify("READY=1")
        await stop.wait()
        systemd.notify("STOPPING=1")
        log.info("stopping")
        reloading.cancel()
    watchdog.cancel()
    log.info("stopped")
    for number in _ENDINGS:  # all is safe, so another signal need not wait for a long fit
        asyncio.get_running_loop().remove_signal_handler(number)


def stop_signal() -> asyncio.Event:
    stop = asyncio.Event()
    for number in _ENDINGS:
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


def _tune() -> None:
    # Threads start only as needed, and a unit needs a few at most. So none waits for another's.
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(100_000, "unit"))
    # After each read or write the loop needs Python's lock back from a busy pipeline.
    sys.setswitchinterval(0.001)
    # Each unit holds five files open.
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 65_536)), hard))
