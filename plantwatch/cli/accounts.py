"""The accounting table and the balances' coverage, for a terminal."""

from pathlib import Path
from typing import TYPE_CHECKING

from connectors.accounting import Rows, write_accounting_table
from plantwatch.cli import terminal
from plantwatch.cli.balances import number
from replay.coverage import tested_share

if TYPE_CHECKING:
    from plantwatch.api.replay import Replay


def print_balances(result: "Replay") -> None:
    for sentence in tested_share(result.summary):
        terminal.say(sentence)
    if (path := result.folder / "accounts.xlsx").exists():
        terminal.say(f"The totals of each day are in {path} and {path.with_suffix('.csv').name}.")


def print_accounts(rows: Rows, output: Path | None, *, as_json: bool) -> None:
    if output:
        write_accounting_table(rows, output)
    if as_json:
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
