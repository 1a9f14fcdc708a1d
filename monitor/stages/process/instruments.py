"""One fault, one alarm: telling a faulty instrument from a process upset.

An instrument that another stage condemns is missing to the process stages, and takes over their
alarm if the other tags are then in order. One that is blamed during an upset of many tags is not
condemned, since balances hold only for the plant as it usually runs.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from monitor.core.arrays import Floats
from monitor.core.errors import listing
from monitor.core.stored import Tree
from monitor.methods.multivariate.diagnosis import (
    Reference,
    diagnose,
    from_the_mean,
    given_the_others,
)
from monitor.plant import Plant
from monitor.plant.equations import names
from monitor.stages.verdicts import Finding, Verdict

WITHHELD = "balances:upset"

_KINDS = ("instrument:", "frozen:", "range:")
_ROWS = 8  # on which the other tags are judged
_OFF = 16.0  # a mean square that they do not reach in normal operation
_FURTHER = 2  # tags that may be off besides, for meters that have failed at the same time


class InstrumentFaults:
    """Follows the other stages' verdicts on instruments."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self.state: Tree = {"condemned": [], "withheld": []}
        """Each entry is a stage's name and its alarm's key."""

    @property
    def is_idle(self) -> bool:
        return not (self.state["condemned"] or self.state["withheld"])

    def turns(
        self, verdicts: Mapping[str, Sequence[Verdict]]
    ) -> Iterator[tuple[int, str, Verdict]]:
        """Yield, in the order of their rows, the verdicts that may change something."""
        known = {stage for entries in self.state.values() for stage, _ in entries}
        found = []
        for stage, given in verdicts.items():
            if stage in known or any(verdict.abnormal and _keys(verdict) for verdict in given):
                found += [(verdict.row, stage, verdict) for verdict in given]
        for turn in sorted(found, key=lambda turn: turn[0]):
            _, stage, verdict = turn
            own = {key for name, key in self.state["condemned"] if name == stage}
            held = any(name == stage for name, _ in self.state["withheld"])
            if held or own != {*_keys(verdict), *(key for key in own if key in verdict.unknown)}:
                yield turn

    def decide(
        self,
        stage: str,
        verdict: Verdict,
        is_upset: Callable[[list[int]], bool],
        is_over: Callable[[list[int]], bool],
        *,
        settled: bool,
    ) -> bool:
        """Take a verdict, strike from it what is withheld, and say whether it condemns anew.

        The two questions are asked with the blamed columns. Once the upset is over, a meter still
        blamed is condemned. Once the upset has `settled`, a data alarm says what is withheld.
        """
        state, keys = self.state, _keys(verdict)
        for name, entries in state.items():
            state[name] = [
                e for e in entries if e[0] != stage or e[1] in keys or e[1] in verdict.unknown
            ]
        held = [entry for entry in state["withheld"] if entry[1].startswith(_KINDS[0])]
        over = any(name == stage for name, _ in held) and is_over(
            self._columns([*held, *state["condemned"]])
        )
        if over:
            state["withheld"] = [
                e for e in state["withheld"] if e[0] != stage or not e[1].startswith(_KINDS[0])
            ]
        new = [
            [stage, key]
            for key in keys
            if [stage, key] not in state["condemned"] + state["withheld"]
        ]
        sure = {key for _, key in state["condemned"]}
        doubted = [e for e in new if e[1] not in sure and not e[1].startswith("range:")]
        if doubted and not over and (held or is_upset(self._columns([*state["condemned"], *new]))):
            state["withheld"] += doubted
            new = [entry for entry in new if entry not in doubted]
        state["condemned"] += new
        self._strike(stage, verdict, settled=settled)
        return bool(new)

    def _strike(self, stage: str, verdict: Verdict, *, settled: bool) -> None:
        withheld = [key for name, key in self.state["withheld"] if name == stage]
        if not withheld:
            return
        verdict.abnormal = {k: v for k, v in verdict.abnormal.items() if k not in withheld}
        tags = tuple(key.partition(":")[2] for key in withheld if key.startswith(_KINDS[0]))
        if tags and settled:
            message = (
                f"The balances have not closed since the process upset. They would blame "
                f"{listing(map(self.plant.label, tags))}, but no meter is condemned while "
                "the plant runs so differently."
            )
            verdict.abnormal[WITHHELD] = Finding("data", tags, message)

    def reaches_beyond(self, columns: Sequence[int]) -> bool:
        """Whether some of these tags are in no balance, so that more than the load has changed."""
        used = set(names(*(side for sides in self.plant.equations.values() for side in sides)))
        return any(self.plant.inputs[j] not in used for j in columns)

    def columns(self) -> list[int]:
        """Return the columns of the condemned instruments."""
        return self._columns(self.state["condemned"])

    def _columns(self, entries: Sequence[Sequence[str]]) -> list[int]:
        tags = {key.partition(":")[2] for _, key in entries}
        return [j for j, tag in enumerate(self.plant.inputs) if tag in tags] if tags else []


def tags_off(values: Floats, reference: Reference, without: list[int], most: int = 10) -> list[int]:
    """Return up to `most` columns that must be left out besides, for the rest to be in order."""
    values, found = values[-_ROWS:].copy(), []
    values[:, without] = np.nan
    for _ in range(most):
        views = given_the_others(values, reference), from_the_mean(values, reference)
        if (first := diagnose(views, _ROWS)[0]).contribution < _OFF:
            break
        values[:, first.column] = np.nan
        found.append(first.column)
    return found


def is_widespread(columns: Sequence[int]) -> bool:
    return len(columns) > _FURTHER


def _keys(verdict: Verdict) -> list[str]:
    return [key for key in verdict.abnormal if key.startswith(_KINDS)]
