"""`ctl`: a unit's model, and its versions."""

from typing import Annotated

import typer

from plantwatch.cli import terminal
from plantwatch.cli.commands.ctl.call import Alarm, Call, Note
from plantwatch.cli.options import Since, Unit, Until
from plantwatch.cli.output.models import print_models, print_refit


def accept(call: Call, alarm: Alarm, unit: Unit = None, note: Note = "") -> None:
    """Say "this is normal": take the operation behind a process or drift alarm into the model."""
    call.tell(call.service.accept(alarm, unit, note=note))
    if not call.as_json:
        call.suggest("if that was a mistake, undo it", "rollback", *_naming(unit))


def name(
    call: Call,
    name: Annotated[str, typer.Argument(help='What the fault is called, such as "fouling".')],
    alarm: Annotated[str, typer.Option(help="The alarm whose latest episode it is.")] = "process",
    since: Since = None,
    until: Until = None,
    unit: Unit = None,
    note: Annotated[str, typer.Option(help="What to tell whoever meets it next.")] = "",
) -> None:
    """Name an episode, so that a later alarm can say that it resembles it."""
    call.tell(call.service.name_fault(name, unit, alarm=alarm, since=since, until=until, note=note))


def refit(
    call: Call,
    since: Since = None,
    until: Until = None,
    trial: Annotated[
        bool, typer.Option("--trial", help="Show the evidence, and keep the present model.")
    ] = False,
    wait: Annotated[bool, typer.Option(help="Wait for the result.")] = True,
    unit: Unit = None,
    note: Note = "",
) -> None:
    """Fit a new model from the archive, and compare it with the old on recent history."""
    with terminal.progress("Refitting"):
        found = call.service.refit(
            unit, since=since, until=until, trial=trial, wait=wait, note=note
        )
    if call.as_json:
        terminal.print_json(found)
    elif not wait:
        call.suggest("see how it has gone", "models", *_naming(unit))
    else:
        print_refit(found)
        if found["in_force"]:
            call.suggest("if the old model was better, go back", "rollback", *_naming(unit))
        else:
            words = "rollback", "--to", str(found["version"]), *_naming(unit)
            call.suggest("if it is better, put it in force", *words)


def models(call: Call, unit: Unit = None) -> None:
    """List the model's versions, and the faults that it knows."""
    found = call.service.models(unit)
    if call.as_json:
        terminal.print_json({key: value for key, value in found.items() if key != "time"})
    else:
        print_models(found)


def rollback(
    call: Call,
    to: Annotated[int | None, typer.Option(help="Any version that `ctl models` lists.")] = None,
    unit: Unit = None,
    note: Note = "",
) -> None:
    """Go back to the model before this one. That undoes an accept, a name or a refit."""
    call.tell(call.service.rollback(unit, version=to, note=note))


def relearn(call: Call, unit: Unit = None, note: Note = "") -> None:
    """Drop a model that a unit learned by itself, and learn from its next samples."""
    call.tell(call.service.relearn(unit, note=note))


def _naming(unit: str | None) -> tuple[str, ...]:
    return ("-u", unit) if unit else ()
