"""The whole service on one event loop: its units, its HTTP server, and its signals."""

import asyncio
import gc
import ipaddress
import socket
import sys
from collections.abc import AsyncIterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from aiohttp import web
from structlog.typing import FilteringBoundLogger

from connectors.system import allow_open_files, catch, release
from monitor.core.errors import InputError
from plantwatch.service import systemd
from plantwatch.service.options import Options, parse_address
from plantwatch.service.units.fleet import Fleet
from plantwatch.service.web.access import Access
from plantwatch.service.web.guard import login
from plantwatch.service.web.routes import make_app

FIRST_CONNECTION = 3.0  # seconds for which HTTP waits, so that what answers is also subscribed

_ENDINGS = ("SIGTERM", "SIGINT", "SIGBREAK")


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
    access: Access,
    log: FilteringBoundLogger,
) -> AsyncIterator[Running]:
    """Start the units and answer HTTP. On leaving, drain and save. It wants a loop of its own."""
    _tune()
    options.state.make()
    fleet = Fleet(paths, options, log, access.read)
    async with AsyncExitStack() as stack:
        stack.callback(asyncio.create_task(fleet.side.run()).cancel)
        stack.push_async_callback(fleet.stop)
        await fleet.load(first=True)
        with suppress(TimeoutError):
            async with asyncio.timeout(FIRST_CONNECTION):
                for source in [s for unit in fleet.units.values() for s in unit.sources.values()]:
                    await source.tried.wait()
        host, port = sock.getsockname()[:2]
        bound = ipaddress.ip_address(host)
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)  # noqa: S104
        scheme = "https" if access.tls else "http"
        url = f"{scheme}://{f'[{host}]' if bound.version == 6 else host}:{port}"
        token = access.token or options.state.own_token()
        options.state.write("address", url)
        access.leave_certificate_in(options.state)
        app = make_app(fleet, token, loopback=bound.is_loopback)
        app.middlewares.append(login(access, token))
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=2)
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        await web.SockSite(runner, sock, ssl_context=access.tls).start()
        log.info("listening", url=url, units=len(fleet.units), state=str(options.state.path))
        if not bound.is_loopback and (risks := access.risks()):
            log.warning("listening beyond this computer, without protection", risks=risks)
        gc.freeze()  # else each full collection goes through all that the units hold
        gc.set_threshold(700)  # Python's own: the command line raised it for the start
        yield Running(fleet, url, token)


async def until_stopped(
    paths: Sequence[Path],
    options: Options,
    sock: socket.socket,
    access: Access,
    log: FilteringBoundLogger,
) -> None:
    """Run until SIGTERM or SIGINT, and reload on SIGHUP."""
    stop, hangup = stop_signal(), asyncio.Event()
    catch(hangup.set, "SIGHUP")

    async def keep_reloading(fleet: Fleet) -> None:
        while await hangup.wait():
            hangup.clear()
            try:
                await asyncio.shield(fleet.load())
            except InputError as error:
                log.error("the old settings are kept", reason=str(error))

    watchdog = asyncio.create_task(systemd.feed_watchdog())
    async with running(paths, options, sock, access, log) as service:
        reloading = asyncio.create_task(keep_reloading(service.fleet))
        systemd.notify("READY=1")
        await stop.wait()
        systemd.notify("STOPPING=1")
        log.info("stopping")
        reloading.cancel()
    watchdog.cancel()
    log.info("stopped")
    release(*_ENDINGS)  # all is safe, so another signal need not wait for a long fit


def stop_signal() -> asyncio.Event:
    stop = asyncio.Event()
    catch(stop.set, *_ENDINGS)
    return stop


def _tune() -> None:
    # Threads start only as needed, and a unit needs a few at most. So none waits for another's.
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(100_000, "unit"))
    # After each read or write the loop needs Python's lock back from a busy pipeline.
    sys.setswitchinterval(0.001)
    allow_open_files(65_536)  # each unit holds five
