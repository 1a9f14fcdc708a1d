"""Keeping a learned model across an edit of the plant file.

To learn again is to take the present for normal, with any fault that stands. So the unit runs with
all of the edit that the model allows, and the rest waits until someone asks for a new model.
"""

from dataclasses import dataclass

from monitor.core.errors import InputError, SettingError, listing
from monitor.core.stored import Tree
from monitor.model import Model
from monitor.pipeline import Pipeline
from monitor.plant import Plant
from monitor.plant.equations import names

_FREE = ("name", "description", "timezone", "alarms", "input", "limit_margin")
_FLOWSHEET = ("balances", "correlations")
_FLOWSHEET_OF_TAG = ("measures", "measured", "constant")


@dataclass(frozen=True)
class Compromise:
    """What a unit runs with, and how that differs from its plant file."""

    plant: Plant
    added: tuple[str, ...] = ()
    """Tags that the model does not know."""
    removed: tuple[str, ...] = ()
    """Tags that only the model still has."""
    waiting: tuple[str, ...] = ()
    """Keys that keep the values with which the model was learned."""
    applies: bool = True
    """False if the model is of another period, or mostly of other tags."""

    def __str__(self) -> str:
        clauses = [
            words.format(listing(subjects, 8))
            for words, subjects in (
                ("it does not watch {}", self.added),
                ("it takes {} as missing", self.removed),
                ("the edit of {} has no effect", self.waiting),
            )
            if subjects
        ]
        if not clauses:
            return ""
        return (
            f"The learned model is kept, so {'; '.join(clauses)}. Run `plantwatch ctl relearn` at "
            "a time when the plant runs normally."
        )


def compromise(model: Model, plant: Plant) -> Compromise:
    """Take back as little of an edit as the model needs."""
    model = model.renamed(plant)
    fitted, plant = model.plant, plant.completed(model.plant.inputs, model.plant.sample_period)
    added = tuple(tag for tag in plant.inputs if tag not in fitted.inputs)
    removed = tuple(tag for tag in fitted.inputs if tag not in plant.inputs)
    old, table = fitted.table(), plant.table()
    table["tags"] = {tag: keys for tag, keys in table["tags"].items() if tag not in added}
    table["tags"] |= {tag: old["tags"][tag] for tag in removed}
    waiting: list[str] = []
    while True:
        try:
            running = Plant.parse(table)
            Pipeline(running, model)
            break
        except InputError as error:
            key = error.key if isinstance(error, SettingError) else ()
            if taken := _take_back(table, old, model, [str(part) for part in key]):
                waiting.append(taken)
                continue
            running = Plant.parse(old | {key: table[key] for key in _FREE if key in table})
            waiting = ["the tags, balances and stages"]
            break
    needed = {*names(running.condition), running.mode}  # without these, nothing would be watched
    applies = 2 * len(removed) <= len(fitted.inputs)
    applies &= plant.sample_period == (fitted.sample_period or plant.sample_period)
    removed = tuple(tag for tag in removed if tag not in needed)
    return Compromise(running, added, removed, tuple(dict.fromkeys(waiting)), applies)


def _take_back(table: Tree, old: Tree, model: Model, key: list[str]) -> str:
    """Undo the edit that an error's key points to, and return its name; or else nothing."""
    match key:
        case ["stages", name, *_]:
            stages = table.get("stages")
            if name not in model.fingerprints:
                names = model.fingerprints if stages is None else stages
                kept = {one: (stages or {}).get(one, {}) for one in names if one != name}
                table["stages"] = kept
                return f"stages.{name}" if kept != stages else ""
            before = (old.get("stages") or {}).get(name, {})
            setting = key[2] if len(key) > 2 else ""
            if stages and setting and _restore(stages.get(name, {}), before, setting):
                return f"stages.{name}.{setting}"
            if stages and setting not in _FLOWSHEET and stages.get(name, before) != before:
                stages[name] = dict(before)
                return f"stages.{name}"
            return _take_back_flowsheet(table, old)
        case ["tags", name, *rest] if name in table["tags"] and name in old["tags"]:
            setting = rest[0] if rest else "sigma"
            changed = _restore(table["tags"][name], old["tags"][name], setting)
            return f"tags.{name}.{setting}" if changed else _take_back_flowsheet(table, old)
        case [first, *_] if first in _FLOWSHEET or first == "tags":
            return _take_back_flowsheet(table, old)
        case [first, *_] if _restore(table, old, first):
            return first
    return ""


def _take_back_flowsheet(table: Tree, old: Tree) -> str:
    changed = [_restore(table, old, key) for key in _FLOWSHEET]
    for name, before in old["tags"].items():
        changed.append(name not in table["tags"])
        keys = table["tags"].setdefault(name, dict(before))
        changed += [_restore(keys, before, key) for key in _FLOWSHEET_OF_TAG]
    return "the balances" if any(changed) else ""


def _restore(table: Tree, old: Tree, key: str) -> bool:
    if table.get(key) == old.get(key):
        return False
    table.pop(key, None)
    table |= {key: old[key]} if key in old else {}
    return True
