"""`plantwatch ctl`."""

from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from monitor.core.errors import InputError
from monitor.core.times import format_duration
from plantwatch.cli import options, terminal
from plantwatch.cli.models import print_models, print_refit
from plantwatch.cli.options import Since, Unit, Until
from plantwatch.service.folder import configured_token

if TYPE_CHECKING:
    from plantwatch.api.control import Control

command = typer.Typer(
    help="List, acknowledge and shelve alarms, record inspections, and teach the model.",
    invoke_without_command=True,
)

_PANEL = "Finding the service"

Json = dict[str, Any]
Note = Annotated[str, typer.Option(help="Words for the audit trail.")]
Alarm = Annotated[str, typer.Argument(help="The alarm, as `ctl alarms` names it.")]
Target = Annotated[str, typer.Argument(help="An alarm or a tag.")]
Limit = Annotated[int, typer.Option(min=1, help="How many to list.")]


class Call:
    """A subcommand's way to the service, and to the terminal."""

    def __init__(
        self,
        context: typer.Context,
        state: Annotated[
            Path | None,
            typer.Option(metavar="DIR", help="Its state folder.", rich_help_panel=_PANEL),
        ] = None,
        url: Annotated[
            str | None,
            typer.Option(envvar="PLANTWATCH_URL", help="Its address.", rich_help_panel=_PANEL),
        ] = None,
        token_file: Annotated[
            Path | None,
            typer.Option(help="Its token, unless in PLANTWATCH_TOKEN.", rich_help_panel=_PANEL),
        ] = None,
        by: Annotated[str | None, typer.Option(help="Who acts. By default this user.")] = None,
        as_json: options.Json = False,
    ) -> None:
        given = {"--state": state, "--url": url, "--token-file": token_file}
        own = {**given, "--by": by, "--json": as_json}
        # They may stand before or after the subcommand, which inherits `obj`.
        context.obj = (context.obj or {}) | {name: value for name, value in own.items() if value}
        self._options: dict[str, Any] = context.obj
        self._place = [
            w for name in given if name in context.obj for w in (name, context.obj[name])
        ]
        self.as_json = "--json" in context.obj
        self.subcommand = context.invoked_subcommand

    @cached_property
    def service(self) -> "Control":
        from plantwatch.api import control

        option = self._options.get
        token = configured_token(option("--token-file"))
        return control.Control(
            option("--url"), state=option("--state"), token=token, by=option("--by")
        )

    def show(
        self, key: str, found: list[Json], none: str, columns: dict[str, Callable[[Json], object]]
    ) -> bool:
        """Print a list, and say whether words may follow it."""
        if self.as_json:
            terminal.print_json({key: found})
        elif found:
            rows = ([cell(one) for cell in columns.values()] for one in found)
            terminal.print_table(list(columns), rows)
        else:
            terminal.say(none)
        return bool(found) and not self.as_json

    def tell(self, events: list[Json]) -> None:
        """Print what a change did."""
        if self.as_json:
            terminal.print_json({"events": events})
            return
        for message in [event["message"] for event in events] or [
            "It already was. Nothing changed."
        ]:
            terminal.say(message)

    def suggest(self, purpose: str, *words: str) -> None:
        terminal.suggest_next(purpose, "ctl", *words, *self._place)


_with_call = options.shared(call=Call)


def _number(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form)


def _state(unit: Json) -> str:
    learning = unit.get("learning")
    progress = f" ({learning['samples']} of {learning['wanted']})" if learning else ""
    return f"{unit['state']}{progress}"


def _age(unit: Json) -> str:
    seconds = unit.get("seconds_since_sample")
    return "" if seconds is None else f"{format_duration(seconds)} ago"


@command.callback()
@command.command()
@_with_call
def status(call: Call) -> None:
    """List the units and their states."""
    if call.subcommand:  # this is also the group's callback, so that `ctl` alone is `ctl status`
        return
    units = call.service.units()
    columns: dict[str, Callable[[Json], object]] = {
        "Unit": lambda unit: unit["unit"],
        "State": _state,
        ">Samples": lambda unit: _number(unit.get("samples"), ","),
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


def _fields(*names: str) -> dict[str, Callable[[Json], object]]:
    return {name.capitalize(): lambda one, name=name: one[name] for name in names}  # type: ignore[misc]


@command.command()
@_with_call
def alarms(call: Call, unit: Unit = None) -> None:
    """List the current alarms, the most urgent first."""
    found = call.service.alarms(unit)
    columns = _fields("unit", "alarm", "priority", "state", "since", "message")
    new = [alarm for alarm in found if alarm["state"] in ("new", "returned")]
    if call.show("alarms", found, "There is no alarm.", columns) and new:
        call.suggest(
            "say that you know of it", "acknowledge", new[0]["alarm"], "-u", new[0]["unit"]
        )


@command.command()
@_with_call
def instruments(call: Call, unit: Unit = None) -> None:
    """List the instruments in the order to inspect them."""
    found = call.service.instruments(unit)

    def rate(one: Json) -> str:
        mean, low, high = (
            _number(one[f"failure_rate{end}"], ".3g") for end in ("", "_low", "_high")
        )
        return f"{mean} ({low} to {high})"

    columns = _fields("unit", "tag", "description") | {
        ">Chance of fault": lambda one: _number(one["probability"], ".1%"),
        ">Bias": lambda one: _number(one["bias"], "+.3g"),
        "In": lambda one: one["engineering_unit"],
        ">Failures a year": rate,
        ">Confirmed": lambda one: one["failures"],
    }
    if call.show(
        "instruments", found, "No unit runs the bayes stage, which needs balances.", columns
    ):
        words = "inspect", found[0]["tag"], "--failed", "-u", found[0]["unit"]
        call.suggest("record what an inspection finds (--failed or --ok)", *words)


@command.command()
@_with_call
def accounts(
    call: Call,
    unit: Unit = None,
    since: Annotated[str | None, typer.Option("--from", help="The first day: 2025-03-12.")] = None,
    until: Annotated[str | None, typer.Option(help="The last day.")] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A .csv or .xlsx file for the table.")
    ] = None,
) -> None:
    """Show the measured and reconciled totals of each day and shift."""
    from plantwatch.cli.accounts import print_accounts

    rows = call.service.accounts(unit, since=since, until=until)
    print_accounts(rows, output, as_json=call.as_json)


@command.command()
@_with_call
def events(call: Call, unit: Unit = None, limit: Limit = 20) -> None:
    """List the latest events, the oldest first."""
    found = call.service.events(unit, limit)[::-1]
    columns = _fields("time", "unit", "kind", "alarm", "message")
    call.show("events", found, "Nothing has happened yet.", columns)


@command.command()
@_with_call
def audit(call: Call, unit: Unit = None, limit: Limit = 20) -> None:
    """List who did what, and when."""
    found = call.service.events(unit, limit, audit=True)[::-1]
    columns = _fields("recorded", "unit", "kind", "alarm") | {
        "By": lambda event: event["details"]["by"],
        "Note": lambda event: event["details"]["note"],
    }
    call.show("events", found, "Nobody has done anything yet.", columns)


@command.command()
@command.command("ack", hidden=True)
@_with_call
def acknowledge(call: Call, alarm: Alarm, unit: Unit = None, note: Note = "") -> None:
    """Say that you know of an alarm. `ack` is short for this."""
    call.tell(call.service.act("acknowledge", alarm, unit, note=note))


@command.command()
@_with_call
def shelve(
    call: Call,
    alarm: Alarm,
    duration: Annotated[str, typer.Option("--for", help='How long, such as "30min".')] = "8h",
    unit: Unit = None,
    note: Note = "",
) -> None:
    """Hold an alarm back for a while."""
    call.tell(call.service.act("shelve", alarm, unit, duration=duration, note=note))


@command.command()
@_with_call
def unshelve(call: Call, alarm: Alarm, unit: Unit = None, note: Note = "") -> None:
    """End a shelving early."""
    call.tell(call.service.act("unshelve", alarm, unit, note=note))


@command.command()
@_with_call
def out_of_service(call: Call, target: Target, unit: Unit = None, note: Note = "") -> None:
    """Hold an alarm back, or leave a tag out, until further notice."""
    call.tell(call.service.act("remove_from_service", target, unit, note=note))


@command.command()
@_with_call
def in_service(call: Call, target: Target, unit: Unit = None, note: Note = "") -> None:
    """Return an alarm or a tag to service."""
    call.tell(call.service.act("return_to_service", target, unit, note=note))


@command.command()
@_with_call
def inspect(
    call: Call,
    tag: Annotated[str, typer.Argument(help="The instrument.")],
    failed: Annotated[
        bool | None,
        typer.Option("--failed/--ok", help="It had failed and is repaired, or is sound."),
    ] = None,
    unit: Unit = None,
    note: Note = "",
) -> None:
    """Record what a technician found."""
    if failed is None:
        raise InputError("Say what was found: --failed or --ok.")
    call.tell(call.service.inspect(tag, unit, failed=failed, note=note))
    if not call.as_json:
        call.suggest("see the failure rates", "instruments")


@command.command()
@_with_call
def relearn(call: Call, unit: Unit = None, note: Note = "") -> None:
    """Drop a model that a unit learned by itself, and learn from its next samples."""
    call.tell(call.service.relearn(unit, note=note))


@command.command()
@_with_call
def accept(call: Call, alarm: Alarm, unit: Unit = None, note: Note = "") -> None:
    """Say "this is normal": take the operation behind a process or drift alarm into the model."""
    call.tell(call.service.accept(alarm, unit, note=note))
    if not call.as_json:
        call.suggest("if that was a mistake, undo it", "rollback", *_naming(unit))


@command.command()
@_with_call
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


@command.command()
@_with_call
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


@command.command()
@_with_call
def models(call: Call, unit: Unit = None) -> None:
    """List the model's versions, and the faults that it knows."""
    found = call.service.models(unit)
    if call.as_json:
        terminal.print_json({key: value for key, value in found.items() if key != "time"})
    else:
        print_models(found)


@command.command()
@_with_call
def rollback(
    call: Call,
    to: Annotated[int | None, typer.Option(help="Any version that `ctl models` lists.")] = None,
    unit: Unit = None,
    note: Note = "",
) -> None:
    """Go back to the model before this one. That undoes an accept, a name or a refit."""
    call.tell(call.service.rollback(unit, version=to, note=note))


def _naming(unit: str | None) -> tuple[str, ...]:
    return ("-u", unit) if unit else ()


@command.command()
@_with_call
def reload(call: Call) -> None:
    """Read the plant files and models again, as SIGHUP does."""
    names: Sequence[str] = call.service.reload()
    if call.as_json:
        terminal.print_json({"units": names})
    else:
        terminal.say(f"Reloaded {', '.join(names) or 'no unit'}.")
