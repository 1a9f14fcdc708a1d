"""What was heard under one name, and what kind of value that is."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from statistics import median_low
from typing import Literal

import numpy as np

from connectors.payloads.period import rounded
from connectors.readings.vocabulary import TIME
from monitor.core.arrays import Floats
from monitor.core.times import SECOND
from monitor.plant.engineering_units import amount_of

Kind = Literal["measurement", "counter", "set point", "status", "serial number", "text"]

MOST_VALUES = 500  # that are kept of a signal
FEWEST_RISES = 15  # which chance gives one tag in 30,000


def _any_of(words: str) -> frozenset[str]:
    return frozenset(words.split())


_SET_POINT = _any_of("sp setpoint setpt setp soll sollwert target rsp lsp wsp consigne limit")
_STATUS = _any_of(
    """status statusword state mode alarm alarms fault faults error flag flags running enabled
    enable stw zsw sts stat zustand word bits code controlword step phase ready trip tripped"""
)
_COUNTER = _any_of(
    """total totals totaliser totalizer totalised totalized tot counter count cnt cumulative
    accumulated accum zähler zaehler runtime hours energy fq fqi fiq ftq"""
)
_SERIAL = _any_of("seq sequence seqno heartbeat watchdog uptime lifebit id serial msgid index")
_LEVEL = _any_of("temp temperature press pressure level speed ph ti tt tic pi pt pic li lt lic")
_LEVEL_UNIT = re.compile(r"°|%|deg|bar|psi|pa\b|rpm|hz|^[CFKAVm]$", re.IGNORECASE)


@dataclass
class Signal:
    """A name in a broker's messages, or a server's variable."""

    address: str
    """Its topic, or its node's id."""
    name: str
    """Its whole name there."""
    device: str
    tag: str = ""
    """The name under which a plant file finds it, and nothing else."""
    times: list[int] = field(default_factory=list)
    """Of the values that were new, unlike retained ones."""
    values: list[float] = field(default_factory=list)
    text: str | None = None
    discrete: bool = False
    """Whether its type is a switch or a choice."""
    held: bool = False
    """Whether its source tells of each change, so that it is as good however rarely it comes."""
    unit: str = ""
    description: str = ""
    range: tuple[float, float] | None = None

    @cached_property
    def known(self) -> Floats:
        values = np.array(self.values, float)
        return np.asarray(values[np.isfinite(values)])

    @cached_property
    def step(self) -> int | None:
        """The usual time between its values."""
        steps = np.diff(np.unique(self.times))
        return int(median_low(steps.tolist())) if len(steps) else None

    @cached_property
    def kind(self) -> Kind:
        """Names tell most. Values count where a short time is enough to show what they are."""
        words, values = _words(self.tag), self.known
        whole, steps = not (values % 1).any(), np.diff(values)
        if self.text is not None and not len(values):
            return "text"
        if self.discrete:
            return "status"
        if whole and words and words[-1] in _SERIAL:
            return "serial number"
        if words and words[-1] in TIME and len(values) and values.min() > 1e9:
            return "serial number"
        if _SET_POINT & {*words} or "set point" in " ".join(words):
            return "set point"
        if whole and not self.unit and _STATUS & {*words[-2:]} and not _COUNTER & {*words}:
            return "status"
        if self._counts(words, steps):
            return "counter"
        switch = len(values) > 10 and {*values.tolist()} == {0, 1}
        return "status" if switch and not self.unit else "measurement"

    def _counts(self, words: list[str], steps: Floats) -> bool:
        level = _LEVEL & {*words} or _LEVEL_UNIT.search(self.unit) or amount_of(self.unit)
        rises, falls = (steps > 0).sum(), (steps < 0).sum()
        if level or self.known.min(initial=0) < 0 or falls > (rises >= FEWEST_RISES):
            return False
        if _COUNTER & {*words} or self.unit.lower() in ("wh", "kwh", "mwh"):
            return bool(rises)  # a "total flow" that stands still may as well be a rate
        # A slow swing also rises for a while, but by steps that change smoothly.
        rough = rises >= FEWEST_RISES and np.diff(steps).std() >= steps.std() / 2
        return bool(rough and not falls)


def _words(name: str) -> list[str]:
    """Split the end of a name, where it says what the value is.

    >>> _words("Line1.TIC201_SP"), _words("Pump/statusWord")
    (['tic', 'sp'], ['status', 'word'])
    """
    leaf = re.split(r"[./]", re.sub(r"(?i)[./](value|pv)$", "", name))[-1]
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", leaf).lower())


def usual_period(signals: Iterable[Signal]) -> float | None:
    """Return the seconds between the values of most measurements, or else of most signals."""
    timed = [one for one in signals if one.step]
    measured = [one for one in timed if one.kind == "measurement"] or timed
    return rounded(median_low(one.step or 0 for one in measured)) / SECOND if measured else None
