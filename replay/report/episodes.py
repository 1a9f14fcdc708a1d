"""A replay's alarms: when each stood, and the samples around those that matter most."""

from bisect import insort
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from monitor.alarms.active import REMARKED
from monitor.alarms.events import Event
from monitor.core.samples import RingBuffer, Samples
from monitor.pipeline import MEMORY, Outcome, Pipeline
from monitor.plant.equations import names
from replay.report.charts import Json, moment
from replay.report.thinning import Spans

AFTER = 120  # samples that are kept after an alarm is raised
MOST_CHARTED = {"process": 20, "drift": 10, "instrument": 10, "leak": 5, "data": 5}
MOST_LISTED = 100  # of each category
MOST_TAGS = 3
_MOST_LANES = 10
_MOST_DRIFT_LANES = 3
_URGENCY = ("high", "medium", "low")


@dataclass(eq=False)
class Episode:
    """An alarm, or a new diagnosis of one that stands, from then until it is over."""

    event: Event
    tags: list[str]
    """Those to chart."""
    start: int
    end: int
    standing: bool = True
    columns: tuple[str, ...] = ()
    pieces: list[Samples] = field(default_factory=list)
    """The samples around it, if it is to be charted."""
    row: int = 0
    """The alarm's place among them."""

    @property
    def seconds(self) -> float:
        return max(self.end - self.start, 0) / 1000

    @property
    def rank(self) -> tuple[int, float, int]:
        return _URGENCY.index(self.event.priority), -self.seconds, self.event.sample


def expectations(pipeline: Pipeline) -> dict[str, str]:
    """Return the column that says what each tag should have read, where a stage gives one."""
    found = {tag: f"reconcile.{tag}" for tag in pipeline.plant.inputs}
    if soft := pipeline.stages.get("soft_sensor"):
        targets = soft.optional_tags
        suffixes = {tag: f".{tag}" if len(targets) > 1 else "" for tag in targets}
        found |= {tag: f"soft_sensor.prediction{suffix}" for tag, suffix in suffixes.items()}
    columns = set(pipeline.columns)
    return {tag: column for tag, column in found.items() if column in columns}


class Episodes:
    """Keeps the most urgent and longest alarms of each category, and counts all."""

    def __init__(self, pipeline: Pipeline) -> None:
        self.plant = plant = pipeline.plant
        self.expected = expectations(pipeline)
        self.counts: Counter[str] = Counter()
        """Of raised alarms, by key."""
        self.named: Counter[str] = Counter()
        """How often each tag was a process alarm's first suspect."""
        self.kinds: Counter[str] = Counter()
        self.opened: Counter[str] = Counter()
        """The episodes of each category."""
        self.resembled: Counter[str | None] = Counter()
        """The process alarms that were like each known fault, or like none."""
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self._rows = [pipeline.columns.index(column) for column in self.expected.values()]
        self._columns = (*plant.inputs, *self.expected.values(), *pipeline.expectations.tags)
        self._before = RingBuffer(self._columns, MEMORY)
        self._kept: defaultdict[str, list[Episode]] = defaultdict(list)
        self._standing: dict[str, Episode] = {}
        self._filling: list[Episode] = []
        self._spans: defaultdict[str, Spans] = defaultdict(Spans)
        self._first: dict[str, Event] = {}

    def add(self, outcome: Outcome) -> None:
        for episode in self._filling:
            wanted = episode.row + AFTER - sum(map(len, episode.pieces))
            if episode.pieces:
                episode.pieces.append(self._cut(outcome, 0, wanted).select(episode.columns))
        for event in outcome.events:
            self.kinds[event.kind] += 1
            if event.kind in ("updated", "cleared") and event.alarm in self._standing:
                if self._take_remark(self._standing[event.alarm], event):
                    continue
                self._close(event.alarm, moment(event.time), standing=False)
            if event.kind in ("raised", "updated"):
                self._open(event, outcome)
        self._filling = [e for e in self._filling if 0 < sum(map(len, e.pieces)) < e.row + AFTER]
        self._before.extend(self._cut(outcome, len(outcome.samples) - MEMORY, None))

    def _take_remark(self, episode: Episode, event: Event) -> bool:
        """An update that only says what an alarm resembles is no new episode."""
        was, now = (_diagnosis(one) for one in (episode.event, event))
        if event.kind != "updated" or "resembles" not in event.details or was != now:
            return False
        episode.event = replace(episode.event, message=event.message, details=event.details)
        return True

    def finish(self, end: int) -> list[Episode]:
        """Return the episodes that were kept, in the order of time."""
        for key in list(self._standing):
            self._close(key, end, standing=True)
        kept = (episode for episodes in self._kept.values() for episode in episodes)
        return sorted(kept, key=lambda episode: episode.event.sample)

    def _cut(self, outcome: Outcome, start: int, stop: int | None) -> Samples:
        rows = slice(max(start, 0), stop)
        values = np.hstack(
            [
                outcome.samples.values[rows],
                outcome.table[self._rows, rows].T,
                outcome.expectations[rows],
            ]
        )
        return Samples(self._columns, outcome.samples.times[rows].copy(), values)

    def _open(self, event: Event, outcome: Outcome) -> None:
        if event.kind == "raised":
            self.counts[event.alarm] += 1
            self._first.setdefault(event.alarm, event)
        self.opened[event.category] += 1
        nodes = event.details.get("nodes", ()) if event.category == "leak" else ()
        balances = [self.plant.equations.get(node, ()) for node in nodes]
        tags = [*event.tags, *(tag for sides in balances for tag in names(*sides))]
        tags = [tag for tag in dict.fromkeys(tags) if tag in self.plant.inputs][:MOST_TAGS]
        start = moment(event.time)
        episode = self._standing[event.alarm] = Episode(event, tags, start, start)
        if not tags:
            return
        episode.columns = (*tags, *(self.expected[tag] for tag in tags if tag in self.expected))
        if event.category in ("process", "drift"):
            episode.columns += tuple(
                f"{kind}.{tag}" for kind in ("expected", "band") for tag in tags
            )
        if event.category == "process":
            self.named[tags[0]] += 1
        stop = event.sample - outcome.first + 1
        pieces = self._before.latest(max(MEMORY - stop, 0)), self._cut(outcome, stop - MEMORY, stop)
        episode.row = sum(map(len, pieces)) - 1
        window = Samples.join([*pieces, self._cut(outcome, stop, stop + AFTER - 1)])
        episode.pieces = [window.select(episode.columns)]
        self._filling.append(episode)

    def _close(self, key: str, end: int, *, standing: bool) -> None:
        episode = self._standing.pop(key)
        episode.end, episode.standing = end, standing
        self._spans[key].add(episode.start, max(end, episode.start))
        self.seconds[key] += episode.seconds
        if episode.event.category == "process" and "resembles" in episode.event.details:
            self.resembled[episode.event.details["resembles"]] += 1
        kept = self._kept[episode.event.category]
        insort(kept, episode, key=lambda one: one.rank)
        for minor in kept[MOST_CHARTED[episode.event.category] :]:
            minor.pieces = []
        del kept[MOST_LISTED:]

    def subjects(self, category: str) -> list[str]:
        """Return the tags or balances that had alarms of a category, the longest in alarm first."""
        keys = [key for key, event in self._first.items() if event.category == category]
        keys.sort(key=lambda key: -self.seconds[key])
        return list(dict.fromkeys(key.partition(":")[2] or key for key in keys))

    def lanes(self) -> list[Json]:
        """Return the timeline's rows: the alarms that stood longest, and one for all others.

        Drift alarms are many and long, so they get a few thin rows of their own.
        """
        ranked = sorted(
            self._first.values(),
            key=lambda event: (_URGENCY.index(event.priority), -self.seconds[event.alarm]),
        )
        drifts = [event for event in ranked if event.category == "drift"]
        others = [event for event in ranked if event.category != "drift"]
        thin = self._lanes(drifts, _MOST_DRIFT_LANES, "drift")
        return self._lanes(others, _MOST_LANES, "") + [lane | {"thin": True} for lane in thin]

    def _lanes(self, ranked: list[Event], most: int, state: str) -> list[Json]:
        own = ranked if len(ranked) <= most else ranked[: most - 1]
        lanes = [self._lane([event]) | _name(event.alarm) for event in own]
        if rest := ranked[len(own) :]:
            lanes.append(self._lane(rest) | {"name": f"{len(rest):,} others", "state": state})
        return lanes

    def _lane(self, events: list[Event]) -> Json:
        spans = Spans()
        for event in events:
            for start, end in self._spans[event.alarm].joined():
                spans.add(start, end)
        return {"role": events[0].priority, "spans": spans.joined()}


def _diagnosis(event: Event) -> Json:
    return {key: value for key, value in event.details.items() if key not in REMARKED}


def _name(key: str) -> Json:
    kind, _, subject = key.partition(":")
    state = {"instrument": "biased", "range": "out of range"}.get(kind, kind.replace("_", " "))
    return {"name": subject, "state": state} if subject else {"name": kind.capitalize()}
