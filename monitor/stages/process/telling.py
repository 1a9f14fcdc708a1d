"""From the news of tags to verdicts for the alarm manager."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from monitor.core.arrays import Floats
from monitor.core.errors import listing
from monitor.core.stored import Tree
from monitor.core.times import DAY, SECOND
from monitor.methods.expected.model import Learned
from monitor.plant import Plant
from monitor.stages.process import PROCESS, SIMILARITY, wording
from monitor.stages.process.figures import TREND, figures_of
from monitor.stages.process.policy import AGED, RETURNED, TOLD, Policy, Standing, Upsets
from monitor.stages.process.records import COUNT, NORMAL, Records, Tracks
from monitor.stages.process.steps import release
from monitor.stages.verdicts import EVERYTHING, Assessment, Verdict

_REMEMBERED = 7 * DAY  # without a return, after which a tag's alarms are counted anew
_TEST_NAMES = ("drift", "jump", "swing")  # what events call the tests of level, change and swing

Charts = Callable[[], Mapping[str, Mapping[str, Any]]]
"""Gives the stages whose charts are over their limits, each with what it adds to an alarm."""


class Teller:
    """Keeps the alarm manager in step with the upsets."""

    def __init__(
        self,
        plant: Plant,
        model: Learned,
        tags: Records,
        tracks: Tracks,
        policy: Policy,
        votes: bool,
    ) -> None:
        self.plant, self._model, self._tags, self._tracks = plant, model, tags, tracks
        self._policy, self._votes = policy, votes
        self.upsets = Upsets(tags, policy, plant.alarms.priorities)
        self.visits: Tree = {}
        """For each tag's place: how often it has come, when first, and its latest times."""
        self.onsets: dict[str, int] = {}
        """Of the tags that stand, as first told: old blocks are too long to say it as well."""

    def verdict(
        self, row: int, time: int, readings: Floats, expected: Floats, charts: Charts, why: str = ""
    ) -> Verdict:
        """Take the tags' news at a row. Alarms that end do so for the reason `why`, if given."""
        tags, upsets = self._tags, self.upsets
        before = self._leaders()
        for j in np.flatnonzero(tags["news"] == RETURNED).tolist():
            for other in upsets.ending_with(j):
                tags["news"][other] = RETURNED
                release(tags[other], other, self._tracks, True)
        news = {j: int(tags["news"][j]) for j in np.flatnonzero(tags["news"]).tolist()}
        standing = {j for upset in upsets.state["upsets"] for j in upset["tags"]}
        for j in sorted(news, key=lambda j: -tags["size"][j]):
            if j not in standing and news[j] == TOLD:
                self._count(j, time)
            if tags["state"][j] == NORMAL:
                self.onsets.pop(str(j), None)
            upsets.take(j, int(self._tracks.counts[COUNT]))
        tags["news"] = 0
        alarms = list(upsets.alarms())
        over = charts() if alarms else {}
        found = {
            self.key(one.key): self._assess(one, time, readings, expected, over) for one in alarms
        }
        ended = {
            self.key(key): self._ending(own, news, alarms, why)
            for key, own in before.items()
            if self.key(key) not in found
        }
        return Verdict(row, found, EVERYTHING, review=True, ended=ended)

    def key(self, key: str | int) -> str:
        return (
            key if isinstance(key, str) else f"drift:{self.plant.inputs[self._model.columns[key]]}"
        )

    def _leaders(self) -> dict[str | int, list[int]]:
        """Return the tags of each alarm that stands."""
        own = {upset["number"]: upset["tags"] for upset in self.upsets.state["upsets"]}
        return {
            key: [j for number, _ in told["sizes"] for j in own.get(number, ())]
            for key, told in self.upsets.state["told"]
        }

    def _ending(
        self, own: list[int], news: Mapping[int, int], alarms: Iterable[Standing], why: str
    ) -> str:
        left = [j for j in own if self._tags["state"][j] != NORMAL]
        if own and own[0] not in left and (why or news.get(own[0]) == AGED):
            return why or wording.AGED
        if not left:
            return why
        if any(one.key == PROCESS and left[0] in one.tags for one in alarms):
            return wording.GROWN
        if own[0] not in left:
            return ""
        return wording.PASSED_ON if self._tags["grade"][left].any() else wording.SHRUNK

    def _count(self, j: int, time: int) -> None:
        """Count a tag's alarm. Its off-delay is longer if it chatters, or only a chart shows it."""
        settings = self.plant.alarms
        times, first, latest = self.visits.get(str(j), (0, time, [time]))
        if not times or time - latest[-1] > _REMEMBERED * SECOND:
            times, first, latest = 0, time, []
        latest = [*latest, time][-settings.chatter_count :]
        self.visits[str(j)] = [times + 1, first, latest]
        chatters = len(latest) == settings.chatter_count
        chatters &= time - latest[0] <= settings.chatter_time(self.plant.period) * SECOND
        chatters |= self._tags["ratio"][j] <= 1
        self._tags["off_delay"][j] = settings.off_delay * (
            self._policy.held_longer if chatters else 1
        )

    def _assess(
        self,
        alarm: Standing,
        time: int,
        readings: Floats,
        expected: Floats,
        over: Mapping[str, Mapping[str, Any]],
    ) -> Assessment:
        shown = alarm.tags[: wording.MOST_SUSPECTS]
        suspects = [self._suspect(j, time, readings, expected) for j in shown]
        names = tuple(self.plant.inputs[column] for column in self._model.columns[alarm.tags])
        message, details = wording.describe(self.plant, suspects, names, time)
        leader, stages = self._tags[alarm.tags[0]], dict(over)
        if stages and leader["ratio"] <= 1:  # its own figures would not explain the alarm
            message += f" The tags together are over the limits of {listing(stages)}."
        if self._votes and (leader["ratio"] > 1 or not stages):
            stages[SIMILARITY] = {"test": _TEST_NAMES[leader["test"]]}
        details |= {name: extra for name, extra in stages.items() if extra}
        return Assessment(
            "process" if alarm.key == PROCESS else "drift",
            names,
            message,
            details,
            tuple(stages),
            priority=alarm.priority,
            worse=alarm.worse,
            changed=alarm.changed,
        )

    def _suspect(self, j: int, time: int, readings: Floats, expected: Floats) -> wording.Suspect:
        tag = self._tags[j]
        shown = float(readings[tag["column"]]), float(expected[tag["column"]])
        low, high = self._model.peaks[j] * tag["scale"] + tag["centre"]
        basis = "recent" if tag["own_past"] else "others" if self._model.predictors(j) else "mean"
        times, first, _ = self.visits.get(str(j), (1, time, ()))
        figures = figures_of(tag, j, self._tracks, *shown, time)
        if figures.pattern == TREND:  # whose beginning shows better as it goes on
            self.onsets[str(j)] = min(figures.onset, self.onsets.get(str(j), time))
        figures = figures._replace(onset=self.onsets.setdefault(str(j), figures.onset))
        return wording.Suspect(figures, basis, (low, high), times, first)
