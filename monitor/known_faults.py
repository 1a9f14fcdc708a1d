"""A model's known faults. Each example keeps its samples, so that any model can describe it."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Bools, Floats, Ints
from monitor.core.errors import InputError, listing
from monitor.core.samples import Samples, fold
from monitor.core.stored import Tree
from monitor.core.times import iso
from monitor.model import KNOWN, Model
from monitor.renaming import renames
from monitor.stages.operation import RUNNING, Operation

MOST_NAMES = 100
MOST_PERIODS = 5000
MOST_EXAMPLES = 5  # of one fault. Of earlier ones only the period and the note are kept
LONGEST_NAME, LONGEST_NOTE = 200, 2000  # characters
FEWEST_ROWS = 5

_STRETCH = 100  # rows that are kept or dropped together
_MOST_STRETCHES = 10  # of an example
_MOST_VALUES = 2_000_000  # of all examples, unless that would leave one less than a stretch
_CONTROLS = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0b-\x1f\x7f-\x9f]")  # which terminals would obey
_ABSENT = (
    f"These faults were not learned, as the data has under {FEWEST_ROWS} running samples of each"
)
_FAINT = "These faults look like normal operation, so no alarm will resemble them"


class Fault(NamedTuple):
    """One time that a fault happened, from `start` to `end` with both, in nanoseconds."""

    name: str
    note: str
    start: int
    end: int


def faults(model: Model) -> list[Fault]:
    """Return every time that a known fault happened, the earliest first."""
    return [_fault(example) for example in model.learned.get(KNOWN, ())]


def with_fault(
    model: Model, name: str, note: str, samples: Samples, before: Samples | None = None
) -> Model:
    """Return a model that knows these samples as an example of a fault.

    On a plant that moves, a fault is known far better with the samples `before` it, of which the
    last 60 are used. Totalisers must be given as their rates. Naming the very same period again
    replaces its name and note.
    """
    fault = checked(
        Fault(name, note, *map(int, samples.times[[0, -1]] if len(samples) else (0, 0)))
    )
    example = _example(model, fault, samples, before)
    if not len(example["values"]):
        raise InputError(
            f"That period has fewer than {FEWEST_ROWS} samples in which the unit was running, "
            "which is too few to know a fault by."
        )
    others = [e for e in model.learned.get(KNOWN, ()) if (e["start"], e["end"]) != fault[2:]]
    return _with_examples(model, [*others, example])


def carry_faults(old: Model, new: Model) -> Model:
    """Return the new model, knowing the old one's faults too. Tags that it lacks are dropped."""
    names = renames(old.plant.tags, new.plant)
    tags, inputs = tuple(names.get(tag, tag) for tag in old.plant.inputs), new.plant.inputs
    pairs = zip(old.plant.inputs, tags, strict=True)
    unlike = [  # a level in one model, and a rate in the other
        inputs.index(now)
        for was, now in pairs
        if now in inputs and bool(old.plant.tags[was].counter) != bool(new.plant.tags[now].counter)
    ]

    def moved(values: Floats) -> Floats:
        values = (
            Samples(tags, np.zeros(len(values), np.int64), values).select(inputs, inputs).values
        )
        return np.where(np.isin(np.arange(len(inputs)), unlike), np.nan, values)

    own = {(e["start"], e["end"]): e for e in new.learned.get(KNOWN, ())}
    for example in old.learned.get(KNOWN, ()):
        period = example["start"], example["end"]
        if period not in own or not len(own[period]["values"]):
            own[period] = example | {key: moved(example[key]) for key in ("values", "before")}
    return _with_examples(new, own.values()) if own else new


def with_faults(model: Model, known: Sequence[Fault], samples: Samples) -> Model:
    """Return a model that knows just these faults, by whatever the samples hold of them."""
    from monitor.alarms.resemblance import BEFORE, KnownFaults

    normal = np.flatnonzero(~during(known, samples.times))
    examples = []
    for fault in known:
        rows = during([fault], samples.times)
        first = int(rows.argmax())
        chosen = normal[: np.searchsorted(normal, first)][-BEFORE:]
        chosen = chosen[chosen >= first - 2 * BEFORE]
        before = Samples(samples.tags, samples.times[chosen], samples.values[chosen])
        examples.append(_example(model, checked(fault), samples[rows], before))
    absent = [_label(example) for example in examples if not len(example["values"])]
    model = _with_examples(model, examples)
    stage = KnownFaults(model.plant, model.learned)
    faint = [
        _label(e) for i, e in enumerate(stage.examples) if len(e["values"]) and not stage.shows(i)
    ]
    warnings = [
        text for text in model.summary["warnings"] if not text.startswith((_ABSENT, _FAINT))
    ]
    warnings += [
        f"{lead}: {listing(some)}." for lead, some in ((_ABSENT, absent), (_FAINT, faint)) if some
    ]
    return replace(model, summary=model.summary | {"warnings": warnings})


def during(known: Iterable[Fault], times: Ints) -> Bools:
    """Say for each time whether a fault was going on."""
    inside = np.zeros(len(times), bool)
    for fault in known:
        inside |= (times >= fault.start) & (times <= fault.end)
    return inside


def checked(fault: Fault) -> Fault:
    """Return a fault with its name tidied, or say what is wrong with it."""
    name, note = (_CONTROLS.sub(" ", text) for text in (fault.name, fault.note))
    name, note = " ".join(name.split()), note.strip()
    if not name:
        raise InputError("The fault needs a name.")
    for what, text, most in (("name", name, LONGEST_NAME), ("note", note, LONGEST_NOTE)):
        if len(text) > most:
            raise InputError(f"The {what} has {len(text):,} characters, and may have {most:,}.")
    if fault.end < fault.start:
        raise InputError("The fault ends before it starts.")
    return fault._replace(name=name, note=note)


def _fault(example: Tree) -> Fault:
    return Fault._make(example[key] for key in Fault._fields)


def _label(example: Tree) -> str:
    return f"{example['name']} ({iso(example['start'])})"


def _example(model: Model, fault: Fault, samples: Samples, before: Samples | None) -> Tree:
    from monitor.alarms.resemblance import BEFORE, Normal

    if not model.learned["modes"]:
        raise InputError("This unit has no process stage, so it cannot know faults.")
    by_mode = _running(model, samples)
    mode = max(by_mode, key=lambda one: len(by_mode[one]), default="")
    none = np.zeros((0, len(model.plant.inputs)))
    values = by_mode.get(mode, none)
    earlier = _running(model, before[-BEFORE:]).get(mode, none) if before else none
    if (~np.isnan(values).all(axis=1)).sum() < FEWEST_ROWS:
        values = earlier = none
    elif len(values) > _MOST_STRETCHES * (_STRETCH + 1):
        values = _thinned(values, Normal(model.learned, mode).strengths(values, earlier, _STRETCH))
    return fault._asdict() | {"mode": mode, "values": values, "before": earlier}


def _running(model: Model, samples: Samples) -> dict[str, Floats]:
    """Return the rows of each mode that has a model."""
    samples = samples.select(model.plant.inputs, model.plant.inputs)
    samples = replace(samples, values=np.where(np.isinf(samples.values), np.nan, samples.values))
    parts: dict[str, list[Floats]] = {}
    for stretch in Operation(model.plant).split(samples) if len(samples) else ():
        if stretch.state == RUNNING and stretch.mode in model.learned["modes"]:
            parts.setdefault(stretch.mode, []).append(samples.values[stretch.rows])
    return {mode: np.vstack(rows) for mode, rows in parts.items()}


def _thinned(values: Floats, strengths: Floats) -> Floats:
    """Keep the stretches in which a long fault first shows, and some from all over the rest."""
    shown = np.flatnonzero(strengths >= strengths.max() / 4)
    first = np.arange(max(shown[0] - 1, 0), len(strengths))[: _MOST_STRETCHES // 2]
    later = shown[shown > first[-1]]
    places = np.linspace(0, len(later) - 1, min(len(later), _MOST_STRETCHES - len(first)))
    parts = [values[first[0] * _STRETCH : (first[-1] + 1) * _STRETCH]]
    for number in later[places.round().astype(int)]:
        parts += [values[:1] * np.nan, values[number * _STRETCH :][:_STRETCH]]
    return np.vstack(parts)


def _with_examples(model: Model, examples: Iterable[Tree]) -> Model:
    """Return the model with just these examples, cut down to a bounded size."""
    kept = [dict(example) for example in examples]
    spellings: dict[str, str] = {}
    for example in kept:
        example["name"] = spellings.setdefault(fold(example["name"]), example["name"])
    for count, most, what in (
        (len(spellings), MOST_NAMES, "different faults"),
        (len(kept), MOST_PERIODS, "periods of faults"),
    ):
        if count > most:
            raise InputError(f"That makes {count:,} {what}, and a model can know {most:,}.")
    kept.sort(key=lambda example: example["start"])
    for name in spellings.values():
        own = [example for example in kept if example["name"] == name and len(example["values"])]
        for example in own[:-MOST_EXAMPLES]:
            example["values"] = example["before"] = example["values"][:0].copy()
    count = sum(len(example["values"]) > 0 for example in kept)
    rows = max(_MOST_VALUES // max(count * len(model.plant.inputs), 1), 2 * _STRETCH)
    for example in kept:
        example["values"] = example["values"][:rows]
    listed = [
        {"name": e["name"], "note": e["note"], "from": iso(e["start"]), "until": iso(e["end"])}
        | {"rows": len(e["values"])}
        for e in kept
    ]
    known = replace(
        model, learned=model.learned | {KNOWN: kept}, summary=model.summary | {"known": listed}
    )
    vars(known)["digest"] = model.digest  # which a renamed model has from before its renaming
    return known
