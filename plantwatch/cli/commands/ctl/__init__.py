"""`plantwatch ctl`."""

from collections.abc import Sequence

import typer

from plantwatch.cli import options
from plantwatch.cli.commands.ctl import alarms, balances, models, units
from plantwatch.cli.commands.ctl.call import Call

_GROUPS: dict[str, Sequence[options.Command]] = {
    "Units": (units.status, units.events, units.audit, units.reload),
    "Alarms": (
        alarms.alarms, alarms.acknowledge, alarms.shelve, alarms.unshelve,
        alarms.out_of_service, alarms.in_service,
    ),
    "Instruments and totals": (balances.instruments, balances.inspect, balances.accounts),
    "Models": (
        models.accept, models.name, models.refit, models.models, models.rollback, models.relearn,
    ),
}  # fmt: skip
_with_call = options.shared(call=Call)

command = typer.Typer(
    help="List, acknowledge and shelve alarms, record inspections, and teach the model.",
    callback=_with_call(units.status),
    invoke_without_command=True,
)
for group, subcommands in _GROUPS.items():
    for subcommand in subcommands:
        command.command(rich_help_panel=group)(_with_call(subcommand))
command.command("ack", hidden=True)(_with_call(alarms.acknowledge))
