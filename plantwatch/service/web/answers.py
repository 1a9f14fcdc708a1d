"""What the API's routes share: finding the unit, reading a body, and answering."""

import asyncio
import json
import time
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

from aiohttp import web
from pydantic import Field

from monitor.core.errors import InputError
from monitor.core.times import iso
from monitor.plant import Settings
from plantwatch.service.units.fleet import Fleet
from plantwatch.service.units.unit import Unit

FLEET = web.AppKey("fleet", Fleet)
THREADS = web.AppKey("threads", asyncio.Semaphore)


class Change(Settings):
    """What the body of every change may hold."""

    unit: str | None = None
    by: Annotated[str, Field(max_length=200)] = ""
    note: Annotated[str, Field(max_length=2000)] = ""


T = TypeVar("T")
Body = TypeVar("Body", bound=Change)


def answer(**fields: Any) -> web.Response:
    return web.json_response({"time": iso(time.time_ns()), **fields})


async def aside(request: web.Request, work: Callable[[], T]) -> T:
    """Keep work that grows with the number of units or tags off the event loop."""
    async with request.app[THREADS]:
        return await asyncio.to_thread(work)


def one_unit(request: web.Request) -> Unit:
    return request.app[FLEET].find(request.query.get("unit"))


async def body_of(request: web.Request, kind: type[Body]) -> Body:
    try:
        fields = json.loads(await request.read() or "{}")
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict):
        raise InputError("The body should be a JSON object.")
    return kind.parse(fields)
