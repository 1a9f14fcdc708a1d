"""`ctl`: alarms."""

from typing import Annotated

import typer

from plantwatch.cli.commands.ctl.call import Alarm, Call, Note, fields
from plantwatch.cli.options import Unit

Target = Annotated[str, typer.Argument(help="An alarm or a tag.")]


def alarms(call: Call, unit: Unit = None) -> None:
    """List the current alarms, the most urgent first."""
    found = call.service.alarms(unit)
    columns = fields("unit", "alarm", "priority", "state", "since", "message")
    new = [alarm for alarm in found if alarm["state"] in ("new", "returned")]
    if call.show("alarms", found, "There is no alarm.", columns) and new:
        call.suggest(
            "say that you know of it", "acknowledge", new[0]["alarm"], "-u", new[0]["unit"]
        )


def acknowledge(call: Call, alarm: Alarm, unit: Unit = None, note: Note = "") -> None:
    """Say that you know of an alarm. `ack` is short for this."""
    call.tell(call.service.act("acknowledge", alarm, unit, note=note))


def shelve(
    call: Call,
    alarm: Alarm,
    duration: Annotated[str, typer.Option("--for", help='How long, such as "30min".')] = "8h",
    unit: Unit = None,
    note: Note = "",
) -> None:
    """Hold an alarm back for a while."""
    call.tell(call.service.act("shelve", alarm, unit, duration=duration, note=note))


def unshelve(call: Call, alarm: Alarm, unit: Unit = None, note: Note = "") -> None:
    """End a shelving early."""
    call.tell(call.service.act("unshelve", alarm, unit, note=note))


def out_of_service(call: Call, target: Target, unit: Unit = None, note: Note = "") -> None:
    """Hold an alarm back, or leave a tag out, until further notice."""
    call.tell(call.service.act("remove_from_service", target, unit, note=note))


def in_service(call: Call, target: Target, unit: Unit = None, note: Note = "") -> None:
    """Return an alarm or a tag to service."""
    call.tell(call.service.act("return_to_service", target, unit, note=note))
