"""Telling systemd that the service is ready, and alive (sd_notify)."""

import asyncio
import os
import socket
import sys
from contextlib import suppress


def notify(message: str) -> None:
    if sys.platform == "linux" and (address := os.environ.get("NOTIFY_SOCKET")):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock, suppress(OSError):
            sock.setblocking(False)
            sock.sendto(message.encode(), f"\0{address[1:]}" if address[0] == "@" else address)


async def feed_watchdog() -> None:
    """Show that the event loop runs, as often as systemd asks."""
    interval = int(os.environ.get("WATCHDOG_USEC", "0")) / 1e6
    while interval:
        notify("WATCHDOG=1")
        await asyncio.sleep(interval / 3)
