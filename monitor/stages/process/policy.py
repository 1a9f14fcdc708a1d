"""Decide: from evidence to alarms. This is the whole policy, with all of its constants.

Each tag is in one of four states, and `decide` moves it between them:

    normal   -> pending  its evidence is over a limit
    pending  -> normal   it is under again
    pending  -> upset    it has been over for `on_delay` samples, and is large
    pending  -> lasting  the same, but it is small
    lasting  -> upset    it becomes large by a jump, or soon after it was told
    upset    -> lasting  it has been under half of large, or `ordinary`, for five off-delays
    either   -> normal   it has been back at its expected value for `off_delay` samples
    lasting  -> normal   it is small and old, and the other tags say little of it

`Upsets` then puts the tags that departed together into one upset. All upsets with a tag in the
state "upset" share the alarm `process`. Each other one is the notice `drift:TAG`.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from monitor.core.compiled import inlined, subroutine
from monitor.core.stored import Tree
from monitor.methods.expected.blocks import AGREEMENT
from monitor.plant.monitoring import Priorities
from monitor.plant.settings import Priority
from monitor.stages.process import PROCESS
from monitor.stages.process.records import LASTING, NORMAL, PENDING, UPSET, Record, Records


class Policy(NamedTuple):
    """A spread is a tag's standard deviation in the history. The plant file sets the first two."""

    on_delay: int = 5
    off_delay: int = 20
    large_spreads: float = 2.0
    """A departure of this many spreads is large: the tag is far from where it should be."""
    large_limits: float = 5.0
    """So is one of this many limits, on a tag that the others predict closely ..."""
    least_spreads: float = 1.0
    """... but never one of fewer spreads than this."""
    worse: float = 3.0
    """A departure that has grown by this factor is told again."""
    further: float = 1.5
    """So is one that has grown by this factor in one large jump."""
    back: float = 0.5
    """The share of its limit under which a departure is over, so that an alarm does not chatter."""
    agreement: float = AGREEMENT
    """The share of a change in a residual that the reading itself must have made."""
    suspect: float = 0.5
    """The share of its limit from which a tag is a suspect: it may then lead the alarm of a chart
    such as `cpc`, and no tag that is less likely to be the culprit is named before it."""
    age: int = 500
    """The samples after which a small notice on a tag that wanders becomes its new level."""
    together: int = 16
    """The samples after its latest news within which a large jump belongs to an upset."""
    together_if_slow: int = 64
    """The same for any other departure, which takes longer to show."""
    longest_spread: int = 64
    """An upset that has been spreading for a time is given as long again, up to so many samples."""
    held_longer: int = 5
    """Times the off-delay: for a tag that chatters, and before a large departure is small."""


POLICY = Policy()

_PRIORITIES: tuple[Priority, ...] = ("low", "medium", "high")

TOLD, JUMPED, SHRUNK, RETURNED, AGED = range(1, 6)
"""The news of a tag."""


@subroutine
def large_for(limit: float, policy: Policy) -> float:
    """Return the departure from which a tag is urgent, given the limit that it went over."""
    by_limit = max(policy.large_limits * limit, policy.least_spreads)
    return min(by_limit, max(policy.large_spreads, limit))


@inlined
def may_lead(tag: Record, chart: float, votes: bool, policy: Policy) -> bool:
    """Whether a chart that has been over its limit for `on_delay` raises this tag's alarm.

    It is the tag with the most evidence. If its own tests have no `votes`, it needs none.
    """
    shown = not votes or tag["ratio"] > policy.suspect * tag["margin"]
    return bool(tag["judged"] and chart > tag["margin"] and shown)


@inlined
def decide(tag: Record, over: bool, charted: bool, count: int, policy: Policy) -> None:
    """Move a named tag on by one sample.

    `over` says whether its evidence counts towards an alarm. While it is `charted`, it is the last
    tag that accounts for a chart over its limit, and so does not end.
    """
    if math.isnan(tag["reading"]):
        return  # unknown is not normal
    grade = 0 if tag["ordinary"] else int(min(tag["size"] / tag["large"], 2.0))
    if tag["state"] == PENDING:
        tag["worse"] = tag["worse"] + 1 if over else 0
        if tag["worse"] >= policy.on_delay:
            tag["grade"] = tag["told_swing"] = 0
            _tell(tag, UPSET if grade else LASTING, grade, TOLD, count)
        elif tag["ratio"] <= 1 and not over:
            tag["state"] = NORMAL
        return
    since = count - tag["told_at"]
    further = tag["size"] >= policy.further * tag["told_size"]
    jumped = tag["jumped"] and further and since > policy.together
    grown = tag["size"] >= policy.worse * tag["told_size"] or grade > tag["grade"]
    tag["worse"] = tag["worse"] + 1 if jumped or grown or tag["swings"] > tag["told_swing"] else 0
    if tag["worse"] >= policy.on_delay:
        sudden = tag["jumped"] or since <= policy.together_if_slow
        state = UPSET if grade and sudden else tag["state"]
        _tell(tag, state, max(grade, tag["grade"]), JUMPED if jumped else TOLD, count)
    elif tag["back"] >= 0:
        _recover(tag, charted, count, policy)


@inlined
def _recover(tag: Record, charted: bool, count: int, policy: Policy) -> None:
    shrunk = tag["grade"] and (tag["size"] < tag["large"] / 2 or tag["ordinary"])
    tag["better"] = tag["better"] + 1 if tag["back"] and not charted else 0
    tag["smaller"] = tag["smaller"] + 1 if shrunk else 0
    if tag["better"] >= tag["off_delay"]:
        tag["state"], tag["news"] = NORMAL, RETURNED
    elif tag["smaller"] >= policy.held_longer * policy.off_delay and not tag["back"]:
        tag["told_size"] = 0.0
        _tell(tag, LASTING, 0, SHRUNK, count)
    elif tag["wanders"] and not (tag["grade"] or charted) and count - tag["told_at"] > policy.age:
        tag["state"], tag["news"] = NORMAL, AGED


@inlined
def _tell(tag: Record, state: int, grade: int, news: int, count: int) -> None:
    tag["state"], tag["grade"], tag["news"], tag["told_at"] = state, grade, news, count
    tag["told_size"] = max(tag["size"], tag["told_size"], tag["faintest"])
    tag["told_swing"] |= tag["swings"]
    tag["worse"] = tag["better"] = tag["smaller"] = 0


class Standing(NamedTuple):
    """An alarm as it should now be."""

    key: str | int
    """`PROCESS`, or the tag whose notice it is."""
    tags: list[int]
    """The latest upset's first, and of each upset the leading tag first."""
    priority: Priority
    """That of its category, raised a step if it is large and another if it is twice that."""
    worse: bool
    """Whether it is new, has a new upset, or has got much worse."""
    changed: bool
    """Whether there is anything to tell, if only that one of its upsets is over."""


class Upsets:
    """The tags that stand, in groups that departed together, and what was told of them."""

    def __init__(self, tags: Records, policy: Policy, priorities: Priorities) -> None:
        self.tags, self.policy, self._priorities = tags, policy, priorities
        self.state: Tree = {"upsets": [], "told": [], "number": 0}

    def take(self, j: int, count: int) -> None:
        """Take the news of a tag."""
        tag, upsets = self.tags[j], self.state["upsets"]
        own = next((upset for upset in upsets if j in upset["tags"]), None)
        separate = own and tag["news"] == JUMPED and not self._spreads_to(own, j, count)
        if own and (tag["state"] == NORMAL or separate):
            own["tags"].remove(j)
            upsets[:], own = [upset for upset in upsets if upset["tags"]], None
        if tag["state"] == NORMAL or tag["news"] == SHRUNK:
            return
        if not own:
            own = self._upset_for(j, count)
            own["tags"].append(j)
        own["at"] = count

    def _spreads_to(self, upset: Tree, j: int, count: int) -> bool:
        """Whether a tag departs so soon after an upset's latest news that it is a part of it."""
        tag, policy = self.tags[j], self.policy
        until = upset["at"] + min(upset["at"] - upset["began"], policy.longest_spread)
        if tag["jumped"] and tag["state"] == UPSET:
            return bool(count <= until + policy.together)
        return bool((count if tag["grade"] else tag["onset"]) <= until + policy.together_if_slow)

    def _upset_for(self, j: int, count: int) -> Tree:
        """Return the latest upset that spreads to a tag, or else a new one."""
        upsets = sorted(self.state["upsets"], key=lambda upset: -upset["at"])
        found = next((upset for upset in upsets if self._spreads_to(upset, j, count)), None)
        return found or self.begin([], count)

    def begin(self, tags: list[int], count: int) -> Tree:
        self.state["number"] += 1
        upset = {"number": self.state["number"], "tags": tags, "began": count, "at": count}
        self.state["upsets"].append(upset)
        return upset

    def ending_with(self, j: int) -> list[int]:
        """Return the other tags of a tag's upset if all are back too, and need not outlast it."""
        own = (upset["tags"] for upset in self.state["upsets"] if j in upset["tags"])
        others = [i for tags in own for i in tags if self.tags["state"][i] != NORMAL]
        return others if self.tags["better"][others].all() else []

    def alarms(self) -> Iterator[Standing]:
        """Yield the alarms that stand, and note that any news of them has been told."""
        before, self.state["told"] = dict(self.state["told"]), []
        for key, upsets in self._by_alarm().items():
            tags = [j for upset in upsets for j in upset["tags"]]
            grade = int(self.tags["grade"][tags].max())
            start = self._priorities.process if key == PROCESS else self._priorities.drift
            steps = max(grade - 1, 0) if key == PROCESS else grade
            now: Tree = {
                "steps": steps,
                "sizes": [
                    [u["number"], float(self.tags["told_size"][u["tags"]].max())] for u in upsets
                ],
                "swings": bool(self.tags["told_swing"][tags[0]]),
            }
            was = before.get(key, {"steps": 0, "sizes": [], "swings": False})
            sizes = dict(was["sizes"])
            grown = any(size >= self.policy.worse * sizes.get(n, 0.0) for n, size in now["sizes"])
            risen = steps - was["steps"]
            worse = grown or risen > 0
            ended, swings = len(sizes) > len(upsets), now["swings"] > was["swings"]
            changed = worse or risen < 0 or ended or swings
            self.state["told"].append([key, now if changed else was])
            priority = _PRIORITIES[_PRIORITIES.index(start) :][: steps + 1][-1]
            yield Standing(key, tags, priority, worse, changed)

    def _by_alarm(self) -> dict[str | int, list[Tree]]:
        found: dict[str | int, list[Tree]] = {}
        for upset in reversed(self.state["upsets"]):
            own = self.tags[upset["tags"]]
            # The first tag to depart leads, until another is far larger.
            sizes = np.maximum(own["told_size"] / own["large"], 1.0)
            rank = np.log(sizes) // np.log(self.policy.worse)
            upset["tags"] = [upset["tags"][i] for i in np.lexsort((-rank, -own["grade"]))]
            urgent = (own["state"] == UPSET).any() or (upset.get("urgent") and own["grade"].any())
            upset["urgent"] = bool(urgent)
            found.setdefault(PROCESS if urgent else upset["tags"][0], []).append(upset)
        return found
