"""A service's refits, asked for or scheduled. They take turns, and no sample waits for one."""

import asyncio
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, cast

from monitor.core.errors import InputError
from monitor.core.times import SECOND, iso
from monitor.model import Model
from plantwatch.service.judging.versions import Version
from plantwatch.service.judging.watch import Watch
from plantwatch.service.models import past
from plantwatch.service.models.actions import OF_THE_PROCESS, put_in_force, saying
from plantwatch.service.models.candidate import Refit
from plantwatch.service.units.background import BackgroundWork, Work
from plantwatch.service.units.unit import Unit

LOOK = 2.0  # seconds between looks at the schedules

Json = dict[str, Any]


@dataclass(frozen=True)
class Wish:
    """What a refit is to do. One that nobody asked for is scheduled."""

    since: int | None = None
    until: int | None = None
    trial: bool = False
    scheduled: bool = False
    by: str = ""
    note: str = ""


class Refits:
    """Start `run` on the event loop. A refit that a restart cuts short has changed nothing."""

    def __init__(self, units: Mapping[str, Unit]) -> None:
        self.latest: dict[str, Json] = {}
        """How each unit's last refit stands: "waiting", "running", "done" or "failed"."""
        self._units = units
        self._waiting: dict[str, Wish] = {}
        self._wake = asyncio.Event()

    def ask(self, unit: Unit, wish: Wish) -> Json:
        if not unit.worker.snapshot.model:
            raise InputError("This unit has no model to replace.")
        if self.latest.get(unit.name, {}).get("state") in ("waiting", "running"):
            raise InputError("A refit of this unit is under way. `ctl models` shows when it ends.")
        self._waiting[unit.name] = wish
        self.latest[unit.name] = {"state": "waiting", "asked": iso(time.time_ns())}
        self._wake.set()
        return self.latest[unit.name]

    async def run(self) -> None:
        while True:
            self._wake.clear()
            for unit in [unit for unit in self._units.values() if _is_due(unit)]:
                with suppress(InputError):
                    self.ask(unit, Wish(scheduled=True))
            if not self._waiting:
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._wake.wait(), LOOK)
                continue
            name = min(self._waiting, key=lambda name: self._waiting[name].scheduled)
            status, wish = self.latest[name], self._waiting.pop(name)
            status["state"] = "running"
            try:
                status |= {**await _refit(self._units[name], wish), "state": "done"}
            except Exception as error:  # noqa: BLE001 - the unit keeps its model
                status |= {"state": "failed", "message": _why(error)}
                await self._tell(name, wish, status["message"])

    async def _tell(self, name: str, wish: Wish, message: str) -> None:
        def note(watch: Watch) -> None:
            watch.versions.refitted = watch.pipeline.last_time
            watch.note("refit_failed", f"The scheduled refit has failed. {message}", {})

        try:
            if wish.scheduled:
                await self._units[name].worker.change(note)
        except Exception:  # noqa: BLE001 - the worker reports its own failures
            await asyncio.sleep(LOOK)


def _is_due(unit: Unit) -> bool:
    """A new model would end an alarm that stands, so the schedule waits for that to be settled."""
    snapshot, every = unit.worker.snapshot, unit.worker.setup.file.plant.refit.every
    if not (every and snapshot.model and snapshot.last_time and snapshot.refitted):
        return False
    due = abs(snapshot.last_time - snapshot.refitted) >= every * SECOND
    return due and not (unit.failure or unit.worker.backlog or _is_upset(snapshot.alarms))


def _is_upset(alarms: list[Json]) -> bool:
    return any(alarm["active"] and alarm["category"] in OF_THE_PROCESS for alarm in alarms)


def _why(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "It took too long. Give it a shorter period."
    return str(error) if isinstance(error, InputError | OSError) else f"{error!r:.300}"


async def _refit(unit: Unit, wish: Wish) -> Json:
    await unit.worker.change(lambda _: None)  # so that the store has the latest samples
    old = unit.worker.snapshot.version
    data, evidence = await _elsewhere(await asyncio.to_thread(_job, unit, wish))
    model, fitted = await asyncio.to_thread(Model.from_bytes, data), evidence["fitted"]
    about = f"Refitted on {fitted['rows']:,} samples, {fitted['from']} to {fitted['until']}."
    accepted = old.accepted if old and wish.since is None else []
    version = Version("refit", about, wish.by, wish.note, accepted, evidence)
    result: Json = {"evidence": evidence}

    def conclude(watch: Watch) -> None:
        reasons = evidence["worse"] if wish.scheduled else []
        if watch.versions.current != old or not watch.pipeline.model:
            reasons = ["The model was changed meanwhile."]
        elif wish.scheduled and _is_upset(watch.pipeline.alarms.listing()):
            reasons = ["An alarm has come meanwhile."]
        who = {} if wish.scheduled else {"by": wish.by, "note": wish.note}
        if reasons or wish.trial:
            # A schedule's rejects must not push people's versions out.
            number = None if wish.scheduled else watch.versions.add(model, version).version
            kept = f" It is kept as version {number}." if number else ""
            message = " ".join(["A refitted model has not taken over.", *reasons]) + kept
            watch.note("refit_kept", message, {**who, "version": number})
        else:
            words = saying("The model was refitted", wish.by)
            words = " ".join([words, *evidence["worse"]])
            number, message = put_in_force(watch, model, version, "refitted", words, who)
        if not wish.trial:
            watch.versions.refitted = watch.pipeline.last_time
        result.update(version=number, in_force=not (reasons or wish.trial), message=message)

    await unit.worker.change(conclude)
    return result


def _job(unit: Unit, wish: Wish) -> Refit:
    snapshot, store = unit.worker.snapshot, unit.store
    if not (snapshot.model and snapshot.version):
        raise InputError("This unit has no model to replace.")
    return Refit(
        unit.folder,
        store.facts["session"],
        store.chunks(),
        unit.worker.setup.file.plant.table(),
        snapshot.running.table(),
        snapshot.model.to_bytes(),
        wish.since,
        wish.until,
        snapshot.version.accepted if wish.since is None else [],
        [(one.onset, one.until) for one in past.episodes(unit) if one.category != "data"],
        wish.scheduled,  # left to itself, a refit would learn a fault, and look the better for it
    )


async def _elsewhere(job: Refit) -> tuple[bytes, Json]:
    """Do it in a process that gives way to the service, and that ends with it."""
    process = BackgroundWork()
    answer: asyncio.Future[Any] = asyncio.get_running_loop().create_future()
    process.submit("refit", cast(Work, job), answer.set_result)
    serving = asyncio.create_task(process.run())
    try:
        if isinstance(result := await answer, Exception):
            raise result
        return cast(tuple[bytes, Json], result)
    finally:
        serving.cancel()
        await asyncio.wait([serving])
