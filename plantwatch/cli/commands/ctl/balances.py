"""`ctl`: what the balances say of the instruments and of the totals."""

from pathlib import Path
from typing import Annotated

import typer

from monitor.core.errors import InputError
from plantwatch.cli import terminal
from plantwatch.cli.commands.ctl.call import Call, Json, Note, fields, formatted
from plantwatch.cli.options import Unit
from plantwatch.cli.output.balances import number


def instruments(call: Call, unit: Unit = None) -> None:
    """List the instruments in the order to inspect them."""
    found = call.service.instruments(unit)

    def rate(one: Json) -> str:
        mean, low, high = (
            formatted(one[f"failure_rate{end}"], ".3g") for end in ("", "_low", "_high")
        )
        return f"{mean} ({low} to {high})"

    columns = fields("unit", "tag", "description") | {
        ">Chance of fault": lambda one: formatted(one["probability"], ".1%"),
        ">Bias": lambda one: formatted(one["bias"], "+.3g"),
        "In": lambda one: one["engineering_unit"],
        ">Failures a year": rate,
        ">Confirmed": lambda one: one["failures"],
    }
    if call.show(
        "instruments", found, "No unit runs the bayes stage, which needs balances.", columns
    ):
        words = "inspect", found[0]["tag"], "--failed", "-u", found[0]["unit"]
        call.suggest("record what an inspection finds (--failed or --ok)", *words)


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
    from connectors.accounting import write_accounting_table

    rows = call.service.accounts(unit, since=since, until=until)
    if output:
        write_accounting_table(rows, output)
    if call.as_json:
        terminal.print_json({"accounts": rows})
    elif output:
        terminal.say(f"Wrote {len(rows):,} rows to {output}.")
    elif not rows:
        terminal.say("No period has been added up for those days.")
    else:
        headers = ["Day", "Shift", "Kind", "Name", "Unit", ">Measured", ">Reconciled", ">±"]
        terminal.print_table(
            [*headers, ">Hours", ">Set aside"],
            [
                [
                    *(row[key] for key in ("day", "shift", "kind", "name", "unit")),
                    *(number(row[key], 6) for key in ("measured", "reconciled")),
                    number(row["reconciled_uncertainty"], 2),
                    *(number(row[key], 3) for key in ("hours_reconciled", "hours_set_aside")),
                ]
                for row in rows
            ],
        )
