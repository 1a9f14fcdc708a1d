"""Letting only a few units work at once, since many threads only slow each other."""

import asyncio
from collections.abc import Callable
from typing import TypeVar
from weakref import WeakKeyDictionary

T = TypeVar("T")

AT_ONCE = 3  # so that one can run while the others wait for the disk or the event loop
LONGEST_TURN = 0.02  # seconds, after which a slow or stuck unit holds up the others no longer

_TURNS: WeakKeyDictionary[asyncio.AbstractEventLoop, asyncio.Semaphore] = WeakKeyDictionary()


async def in_thread(job: Callable[..., T], *arguments: object) -> T:
    """Run a job in a thread once it is its turn. Meanwhile a unit's messages gather in a batch."""
    loop = asyncio.get_running_loop()
    if (turns := _TURNS.get(loop)) is None:
        turns = _TURNS[loop] = asyncio.Semaphore(AT_ONCE)
    async with turns:
        running = loop.run_in_executor(None, job, *arguments)
        await asyncio.wait([running], timeout=LONGEST_TURN)
    return await running
