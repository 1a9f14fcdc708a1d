"""The routes of a unit's past and of its models."""

import asyncio
from collections.abc import AsyncIterator
from dataclasses import asdict
from typing import Annotated

from aiohttp import web
from pydantic import Field, StrictBool, StrictInt

from monitor import known_faults
from monitor.core.errors import InputError
from monitor.core.times import iso
from plantwatch.service.models import actions
from plantwatch.service.models.refits import Refits, Wish
from plantwatch.service.units.unit import Unit
from plantwatch.service.web import charts
from plantwatch.service.web.answers import FLEET, Change, answer, aside, body_of, one_unit
from plantwatch.service.web.flowsheet import flowsheet
from replay.selection import Selection

REFITS = web.AppKey("refits", Refits)

routes = web.RouteTableDef()

Time = Annotated[str, Field(max_length=100)]


class _Period(Change):
    since: Time | None = Field(default=None, alias="from")
    until: Time | None = None


class _Episode(_Period):
    alarm: str = "process"

    def choice(self, unit: Unit) -> actions.Choice:
        period = _period(unit, self.since, self.until)
        return actions.Choice(self.alarm, *period, self.by, self.note)


class _Fault(_Episode):
    name: Annotated[str, Field(max_length=known_faults.LONGEST_NAME)]


class _Refit(_Period):
    trial: StrictBool = False


class _Rollback(Change):
    version: StrictInt | None = None


async def refitting(app: web.Application) -> AsyncIterator[None]:
    """Run refits for as long as the application lives."""
    app[REFITS] = Refits(app[FLEET].units)
    task = asyncio.create_task(app[REFITS].run())
    yield
    task.cancel()
    await asyncio.wait([task])


@routes.get("/api/v1/history")
async def history(request: web.Request) -> web.Response:
    unit, query = one_unit(request), request.query
    period, tags = _period(unit, query.get("from"), query.get("until")), query.getall("tag", [])
    return await aside(request, lambda: answer(**charts.chart(unit, *period, tags)))


@routes.get("/api/v1/flowsheet")
async def flows(request: web.Request) -> web.Response:
    unit = one_unit(request)
    return await aside(request, lambda: answer(**flowsheet(unit)))


@routes.get("/api/v1/models")
async def models(request: web.Request) -> web.Response:
    unit = one_unit(request)
    snapshot = unit.worker.snapshot
    found = [
        {key: value for key, value in asdict(one).items() if key != "accepted"}
        | {"in_force": one is snapshot.version}
        for one in snapshot.versions
    ]
    faults = [
        fault._asdict() | {"start": iso(fault.start), "end": iso(fault.end)}
        for fault in (known_faults.faults(snapshot.model) if snapshot.model else ())
    ]
    latest = request.app[REFITS].latest.get(unit.name)
    return answer(unit=unit.name, models=found, faults=faults, refit=latest)


@routes.post("/api/v1/accept")
async def accept(request: web.Request) -> web.Response:
    body = await body_of(request, _Episode)
    unit = request.app[FLEET].find(body.unit)
    return answer(events=[e.to_dict() for e in await actions.accept(unit, body.choice(unit))])


@routes.post("/api/v1/faults")
async def name_fault(request: web.Request) -> web.Response:
    body = await body_of(request, _Fault)
    unit = request.app[FLEET].find(body.unit)
    events = await actions.name_fault(unit, body.name, body.choice(unit))
    return answer(events=[event.to_dict() for event in events])


@routes.post("/api/v1/refit")
async def refit(request: web.Request) -> web.Response:
    body = await body_of(request, _Refit)
    unit = request.app[FLEET].find(body.unit)
    wish = Wish(*_period(unit, body.since, body.until), body.trial, by=body.by, note=body.note)
    return answer(unit=unit.name, refit=request.app[REFITS].ask(unit, wish))


@routes.post("/api/v1/rollback")
async def rollback(request: web.Request) -> web.Response:
    body = await body_of(request, _Rollback)
    unit = request.app[FLEET].find(body.unit)
    events = await actions.roll_back(unit, body.version, body.by, body.note)
    return answer(events=[event.to_dict() for event in events])


def _period(unit: Unit, since: str | None, until: str | None) -> tuple[int | None, int | None]:
    chosen = Selection.parse(
        None, since or None, until or None, unit.worker.snapshot.plant.timezone
    )
    if any(abs(moment or 0) >= 2**62 for moment in (chosen.since, chosen.until)):
        raise InputError("A time must lie between the years 1824 and 2115.")
    if chosen.since is not None and chosen.until is not None and chosen.since >= chosen.until:
        raise InputError("The period ends before it begins.")
    return chosen.since, chosen.until
