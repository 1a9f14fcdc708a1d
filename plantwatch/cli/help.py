"""How `--help` lists the commands, and what it calls their values."""

from functools import partial
from typing import Any

from typer.core import TyperGroup

# In the order in which a new user needs them.
GROUPS = {
    "Try it": ("demo", "tep"),
    "Set up a unit": ("init", "check", "convert"),
    "Learn from history, and test on it": ("fit", "replay"),
    "Watch live": ("run", "ctl", "history", "publish"),
    "Study the balances": ("reconcile", "power"),
}

_WORDS = {"bool": "", "str": "TEXT", "int": "N", "int range": "N", "float": "NUMBER"}


class PlainHelp(TyperGroup):
    """Shows `PATH` or nothing where typer would show Python's `<list[Path]>` or `<bool>`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        commands: list[Any] = [self]
        for command in commands:
            commands += getattr(command, "commands", {}).values()
            for parameter in command.get_params(ctx):
                # Older versions of typer have no such method, and show no Python types.
                if typed := getattr(parameter, "display_type_rich", None):
                    parameter.display_type_rich = partial(_plain, typed(ctx) or "")
        return super().parse_args(ctx, args)


def _plain(shown: str, ctx: object) -> str:  # typer passes `ctx` by name
    if not shown.startswith("<"):
        return shown
    kind = shown.strip("<>.").removeprefix("list[").removesuffix("]")
    return kind if "|" in kind else _WORDS.get(kind, kind.upper())
