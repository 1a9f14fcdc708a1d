"""`ctl`: the units, and what has happened to them."""

from collections.abc import Callable, Sequence
from typing import Annotated

import typer

from monitor.core.times import format_duration
from plantwatch.cli import terminal
from plantwatch.cli.commands.ctl.call import Call, Json, fields, formatted
from plantwatch.cli.options import Unit

Limit = Annotated[int, typer.Option(min=1, help="How many to list.")]


def status(call: Call) -> None:
    """List the units and their states."""
    if call.subcommand:  # this is also the group's callback, so that `ctl` alone is `ctl status`
        return
    units = call.service.units()
    columns: dict[str, Callable[[Json], object]] = {
        "Unit": lambda unit: unit["unit"],
        "State": _state,
        ">Samples": lambda unit: formatted(unit.get("samples"), ","),
        "Last came": _age,
        ">Alarms": lambda unit: unit.get("alarms", ""),
        ">Unacknowledged": lambda unit: unit.get("unacknowledged", ""),
    }
    if not call.show("units", units, "This service has no units.", columns):
        return
    for unit in units:
        notes = [unit["problem"], unit.get("reload_problem")]
        notes += [f"{key} is shelved until {end}." for key, end in unit.get("shelved", {}).items()]
        notes += [f"{name} is out of service." for name in unit.get("out_of_service", ())]
        for note in filter(None, notes):
            terminal.say(f"{unit['unit']}: {note}")
    if any(unit.get("alarms") or unit.get("unacknowledged") for unit in units):
        call.suggest("see the alarms", "alarms")


def events(call: Call, unit: Unit = None, limit: Limit = 20) -> None:
    """List the latest events, the oldest first."""
    found = call.service.events(unit, limit)[::-1]
    columns = fields("time", "unit", "kind", "alarm", "message")
    call.show("events", found, "Nothing has happened yet.", columns)


def audit(call: Call, unit: Unit = None, limit: Limit = 20) -> None:
    """List who did what, and when."""
    found = call.service.events(unit, limit, audit=True)[::-1]
    columns = fields("recorded", "unit", "kind", "alarm") | {
        "By": lambda event: event["details"]["by"],
        "Note": lambda event: event["details"]["note"],
    }
    call.show("events", found, "Nobody has done anything yet.", columns)


def reload(call: Call) -> None:
    """Read the plant files and models again, as SIGHUP does."""
    names: Sequence[str] = call.service.reload()
    if call.as_json:
        terminal.print_json({"units": names})
    else:
        terminal.say(f"Reloaded {', '.join(names) or 'no unit'}.")


def _state(unit: Json) -> str:
    learning = unit.get("learning")
    progress = f" ({learning['samples']} of {learning['wanted']})" if learning else ""
    return f"{unit['state']}{progress}"


def _age(unit: Json) -> str:
    seconds = unit.get("seconds_since_sample")
    return "" if seconds is None else f"{format_duration(seconds)} ago"
