"""Following a tag that has a new name, and its old one among its `aliases`."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from monitor.core.stored import Tree
from monitor.plant import Plant

Renames = Mapping[str, str]
"""The new name for each old one."""

_EQUATIONS = ("balances", "constraints", "measures", "when")
_NAME = re.compile(r"`([^`]+)`|(?<![\w.])([^\W\d]\w*+)(?!\s*\()")
_KEY = re.compile(r"((?!leak:)[a-z_]+:)(.+)()|(rate\()(.+)(\))", re.DOTALL)


def renames(before: Collection[str], plant: Plant) -> Renames:
    """Find the earlier tags that the plant now has only as an alias of a new tag."""
    gone = set(before) - plant.tags.keys()
    found = {}
    for name, tag in plant.tags.items() if gone else ():
        old = next((alias for alias in tag.aliases if alias in gone), None)
        if old is not None and name not in before:
            found[old] = name
    return found


def renamed_settings(table: Any, names: Renames, within: str = "") -> Any:
    """Rename tags in a plant's table or a part of one, its equations included.

    >>> renamed_settings({"tags": {"F1": {}}, "when": "F1 > F10"}, {"F1": "feed 1"})
    {'tags': {'feed 1': {}}, 'when': '`feed 1` > F10'}
    """
    if isinstance(table, dict):
        by_tag = within in ("tags", "measures", "unmeasured")
        return {
            names.get(key, key) if by_tag else key: renamed_settings(
                value, names, within if within in _EQUATIONS else "" if by_tag else key
            )
            for key, value in table.items()
        }
    if isinstance(table, list | tuple):
        return [renamed_settings(item, names, within) for item in table]
    if not isinstance(table, str) or within in ("name", "description", "unit", "aliases"):
        return table
    if within in _EQUATIONS:
        return _NAME.sub(lambda found: _in_equation(found, names), table)
    return names.get(table, table)


def is_same_setting(key: str, first: Any, second: Any) -> bool:
    """Compare two settings but for what a rename may change: quotes, and the order of names."""
    if key == "correlations":
        return sorted(first) == sorted(second)
    quoted = key in _EQUATIONS and repr(first).replace("`", "") == repr(second).replace("`", "")
    return quoted or bool(first == second)


def _in_equation(found: re.Match[str], names: Renames) -> str:
    if (name := names.get(found[1] or found[2])) is None:
        return found[0]
    return name if name.isidentifier() else f"`{name}`"


def renamed_data(tree: Any, names: Renames, *, top: bool = True) -> Any:
    """Rename tags in what a stage has stored. The keys at its top are the stage's own words."""
    if isinstance(tree, dict):
        return {
            key if top else _in_key(key, names): renamed_data(value, names, top=False)
            for key, value in tree.items()
        }
    if isinstance(tree, list):
        return [renamed_data(item, names, top=False) for item in tree]
    return _in_key(tree, names) if isinstance(tree, str) else tree


def _in_key(key: str, names: Renames) -> str:
    if key not in names and (found := _KEY.fullmatch(key)):
        before, name, after = (part for part in found.groups() if part is not None)
        return before + names.get(name, name) + after
    return names.get(key, key)


def rename_state(saved: Tree, names: Renames, identities: Mapping[str, str]) -> None:
    """Rename tags in a pipeline's state. `identities` has the new digest for each old one."""
    for entry in saved["stages"].values():
        entry["identity"] = identities.get(entry["identity"], entry["identity"])
        by_tag = set(entry["state"]) <= set(saved["recent"]["tags"])
        entry["state"] = renamed_data(entry["state"], names, top=not by_tag)
    saved["recent"] = renamed_data(saved["recent"], names)
    saved["totalisers"] = renamed_data(saved.get("totalisers", {}), names, top=False)
    when, mode = saved["operation"]["settings"]
    saved["operation"]["settings"] = [renamed_settings(when, names, "when"), names.get(mode, mode)]
    if saved["process"]:
        saved["process"]["instruments"] = renamed_data(saved["process"].get("instruments"), names)
    board, sources = saved["alarms"]["board"], saved["alarms"]["sources"]
    for alarm in board["alarms"]:
        alarm.update(renamed_data({key: alarm[key] for key in ("key", "tags", "details")}, names))
    board |= renamed_data({key: board[key] for key in ("shelved", "out_of_service")}, names)
    sources |= {source: renamed_data(state, names) for source, state in sources.items()}
