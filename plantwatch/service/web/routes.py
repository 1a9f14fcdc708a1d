"""The HTTP routes: probes, metrics, the JSON API, and the operator page."""

import asyncio
import json
from collections.abc import Callable
from datetime import date

from aiohttp import web
from pydantic import StrictBool

from connectors.accounting import FORMATS
from connectors.metrics import CONTENT_TYPE, exposition
from monitor.core.actions import Action, Inspection, Verb
from monitor.core.errors import InputError
from monitor.core.times import iso
from monitor.plant import Duration
from monitor.stages.balances.accounting import accounting_table
from plantwatch.service.judging.watch import Watch
from plantwatch.service.units.fleet import Fleet
from plantwatch.service.units.unit import Unit
from plantwatch.service.web import model_routes, views
from plantwatch.service.web.answers import FLEET, THREADS, Change, answer, aside, body_of, one_unit
from plantwatch.service.web.guard import guard
from plantwatch.service.web.page import page_routes

MAX_BODY = 64 * 2**10
MAX_EVENTS = 1000

routes = web.RouteTableDef()


class _Action(Change):
    action: Verb
    target: str
    duration: Duration = 0.0


class _Inspection(Change):
    tag: str
    failed: StrictBool


def make_app(fleet: Fleet, token: str, *, loopback: bool) -> web.Application:
    app = web.Application(middlewares=[guard(token, loopback=loopback)], client_max_size=MAX_BODY)
    app[FLEET], app[THREADS] = fleet, asyncio.Semaphore(4)
    app.add_routes([*routes, *model_routes.routes, *page_routes()])
    app.cleanup_ctx.append(model_routes.refitting)
    return app


@routes.get("/healthz")
async def health(_: web.Request) -> web.Response:
    return web.json_response({"alive": True})


@routes.get("/readyz")
async def readiness(request: web.Request) -> web.Response:
    problems = request.app[FLEET].problems()
    found = {"ready": not problems, "problems": problems}
    return web.json_response(found, status=503 if problems else 200)


@routes.get("/metrics")
async def metrics(request: web.Request) -> web.Response:
    fleet = request.app[FLEET]
    found = {name: views.health_series("failed", ready=False) for name in fleet.failed}
    found |= {name: views.series(unit) for name, unit in fleet.units.items()}
    body = await aside(request, lambda: exposition(found))
    return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE})


@routes.get("/api/v1/units")
async def units(request: web.Request) -> web.Response:
    fleet = request.app[FLEET]
    found = [views.failed_status(name, error) for name, error in fleet.failed.items()]
    found += map(views.status, fleet.units.values())
    urgency = ("high", "medium", "low", None)
    found.sort(key=lambda u: (u["state"] != "failed", urgency.index(u.get("priority")), u["ready"]))
    return answer(units=found)


@routes.get("/api/v1/alarms")
async def alarms(request: web.Request) -> web.Response:
    found = [alarm for unit in _chosen(request) for alarm in unit.worker.snapshot.alarms]
    urgency = ("high", "medium", "low")
    found.sort(
        key=lambda a: (not views.sounding(a), a["acknowledged"], urgency.index(a["priority"]))
    )
    return answer(alarms=found)


@routes.get("/api/v1/instruments")
async def instruments(request: web.Request) -> web.Response:
    return answer(instruments=[one for unit in _chosen(request) for one in views.instruments(unit)])


@routes.get("/api/v1/tags")
async def tags(request: web.Request) -> web.Response:
    chosen = _chosen(request)
    return await aside(request, lambda: answer(tags=[t for u in chosen for t in views.tags(u)]))


@routes.get("/api/v1/trends")
async def trends(request: web.Request) -> web.Response:
    snapshot, wanted = one_unit(request).worker.snapshot, request.query.getall("tag", [])
    count = _number(request, "standing_out")
    return await aside(request, lambda: answer(**views.trends(snapshot, wanted, count)))


@routes.get("/api/v1/stages")
async def stages(request: web.Request) -> web.Response:
    unit = one_unit(request)
    found = {
        name: {key: value for key, value in summary.items() if key != "accounts"}
        for name, summary in unit.worker.snapshot.stages.items()
    }
    return answer(unit=unit.name, stages=found)


@routes.get(r"/api/v1/accounts{ending:(\.csv|\.xlsx)?}")
async def accounts(request: web.Request) -> web.Response:
    snapshot, ending = one_unit(request).worker.snapshot, request.match_info["ending"][1:]
    if "reconcile" not in snapshot.stages:
        raise InputError("This unit keeps no accounts. They need balances and the reconcile stage.")
    first, last = _day(request, "from") or date.min, _day(request, "until") or date.max

    def gather() -> web.Response:
        shifts = snapshot.stages["reconcile"].get("accounts", [])
        every = accounting_table(shifts, snapshot.plant.timezone)
        rows = [row for row in every if first <= date.fromisoformat(row["day"]) <= last]
        if not ending:
            return answer(unit=snapshot.plant.name, accounts=rows)
        write, kind = FORMATS[ending]
        saved = f'attachment; filename="accounts.{ending}"'
        headers = {"Content-Type": kind, "Content-Disposition": saved}
        return web.Response(body=write(rows), headers=headers)

    return await aside(request, gather)


@routes.get("/api/v1/{list:events|audit}")
async def events(request: web.Request) -> web.Response:
    most, before = min(_number(request, "limit") or 100, MAX_EVENTS), _number(request, "before")
    chosen = [one_unit(request)] if before else _chosen(request)
    audit = request.match_info["list"] == "audit"

    def gather() -> web.Response:
        entries = [e for unit in chosen for e in unit.store.history(most, before, audit=audit)]
        if len(chosen) > 1:
            entries.sort(key=lambda entry: entry.recorded, reverse=True)
        found = [
            {**json.loads(entry.body), "number": entry.number, "recorded": iso(entry.recorded)}
            for entry in entries[:most]
        ]
        return answer(events=found)

    return await aside(request, gather)


@routes.post("/api/v1/actions")
async def act(request: web.Request) -> web.Response:
    body = await body_of(request, _Action)
    what = body.action, body.target, body.duration, body.by, body.note
    return await _change(request, body, lambda w: w.apply(Action(w.clock(), *what)))


@routes.post("/api/v1/inspections")
async def inspect(request: web.Request) -> web.Response:
    body = await body_of(request, _Inspection)
    what = body.tag, body.failed, body.by, body.note
    return await _change(request, body, lambda w: w.apply(Inspection(w.clock(), *what)))


@routes.post("/api/v1/relearn")
async def relearn(request: web.Request) -> web.Response:
    body = await body_of(request, Change)
    return await _change(request, body, lambda watch: watch.relearn(body.by, body.note))


@routes.post("/api/v1/reload")
async def reload(request: web.Request) -> web.Response:
    fleet = request.app[FLEET]
    if problems := await asyncio.shield(fleet.load()):
        raise InputError(" ".join([*problems.values(), "A unit that ran keeps its old settings."]))
    return answer(units=list(fleet.units))


def _chosen(request: web.Request) -> list[Unit]:
    everything = list(request.app[FLEET].units.values())
    return [one_unit(request)] if request.query.get("unit") else everything


def _number(request: web.Request, name: str) -> int:
    text = request.query.get(name, "0")
    if not text.isdecimal() or len(text) > 18:
        raise InputError(f"{name}: It should be a whole number, but it is {text[:60]!r}.")
    return int(text)


def _day(request: web.Request, name: str) -> date | None:
    try:
        return date.fromisoformat(text) if (text := request.query.get(name, "")) else None
    except ValueError:
        raise InputError(f"{name}: Write a day like 2025-03-12, not {text[:60]!r}.") from None


async def _change(request: web.Request, body: Change, how: Callable[[Watch], None]) -> web.Response:
    found = await request.app[FLEET].find(body.unit).worker.change(how)
    return answer(events=[event.to_dict() for event in found])
