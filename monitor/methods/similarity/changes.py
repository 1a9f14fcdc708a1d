"""From the tests' statistics to upsets, and from upsets that settle to lasting states.

An upset holds a tag's signal against its value before. It ends when the tag returns, or is handed
over once every upset tag has settled. A lasting state ends when the tag returns, or when the plant
has long since moved on. Whatever came and went is dropped from the memory, so it is new next time.
"""

from collections.abc import Callable, Container, Iterator
from dataclasses import asdict, replace
from typing import Literal, NamedTuple

import numpy as np

from monitor.core.arrays import Bools, Floats
from monitor.core.stored import Tree
from monitor.methods.similarity import (
    BLOCK,
    BLOCKS,
    CREEP,
    DRIFT,
    ERRATIC,
    FEW,
    JUMP,
    LEVEL,
    NOVELTY,
    QUICK,
    RANGE,
    RESIDUAL,
    SHIFT,
    SPANS,
    SUDDEN,
    SWING,
    WINDOWS,
)
from monitor.methods.similarity.departures import (
    Change,
    after_return,
    has_returned,
    is_expected,
    measure,
)
from monitor.methods.similarity.following import following
from monitor.methods.similarity.learning import Learned
from monitor.methods.similarity.limits import RISE, UNIT_RISE, Limits, revise
from monitor.methods.similarity.memory import ANNOUNCED, Memory, novelty
from monitor.methods.similarity.signals import RING, Signals

SETTLE = 64  # samples before an upset may be handed over
LONGEST = 1000  # samples after which it is a lasting state, settled or not
SIGNIFICANT = 4.0  # times a signal's wander in the history

_HOLD, _LASTING_HOLD = 0.5, 0.15  # of its size, under which a tag has returned
_UNREST, _TREND = 2.0, 0.15  # what a settled tag may move: times its usual, or of its departure
_LULL, _CLEARER = 3 * BLOCK, 1.5  # samples, or times the ratio, that make a further tag news
_GROWTH, _FAR = 1.0, 1.5  # a further move by this share of the last told, or this far, is news
_TAUGHT = 32  # samples after a notice whose rows enter the long memory
_NOTICES = 3.0  # in the last `_LATELY` samples, on a plant that keeps moving
_LATELY = 10_000
_LOOK = 4 * BLOCK  # samples between looks at the lasting states


class News(NamedTuple):
    """What an operator should hear of."""

    kind: Literal["upset", "over", "settled", "excused", "lasting", "returned", "accepted"]
    changes: tuple[Change, ...] = ()


class Changes:
    """The upsets and lasting states of one unit."""

    def __init__(self, learned: Learned, off_delay: int, margin: float) -> None:
        self.learned = learned
        self.model = learned.relations._replace(limits=learned.relations.limits * margin)
        self.signals = Signals.fresh(len(self.model.columns))
        self.memory = Memory.holding(learned.memory, np.full(learned.memory.shape[1], -_LATELY))
        self.limits = Limits.fresh(self.model.limits)
        self.upsets: dict[int, Change] = {}
        self.lasting: dict[int, Change] = {}
        self._calm_blocks = max(1, (off_delay + BLOCK // 4) // BLOCK)  # and part of the one before
        self._taught = 0
        self._notices = [0.0, -SETTLE]  # their fading number, and when the last came
        self._bind()

    def _bind(self) -> None:
        self._follow = following(self.model, self.signals, self.memory, self.limits)

    def centre_on(self, centre: Floats) -> None:
        self.model = self.model._replace(centre=centre)
        self._bind()

    @property
    def count(self) -> int:
        return int(self.signals.taken.item())

    @property
    def height(self) -> float:
        """The largest ratio with which a tag that is still upset was found, or 0."""
        if not self.upsets:
            return 0.0
        return max((c.ratio for c in self.upsets.values() if not c.calm), default=0.0)

    def upset_columns(self) -> set[int]:
        return {int(self.model.columns[j]) for j in self.upsets}

    def advance(self, values: Floats, scores: Floats, start: int, stop: int) -> tuple[int, bool]:
        """Take rows up to the next that `review` may follow, with scores in a table's first row.

        Return the row after them, and whether there is anything to review.
        """
        due = False
        if self.upsets or self.lasting:
            count = self.count
            every = BLOCK if self.upsets or count < self._notices[1] + _TAUGHT else _LOOK
            stop = min(stop, start + every - count % every)
            due = bool(self.upsets) or (count + stop - start) % BLOCK == 0
        end, top = self._follow.run(values, scores, start, stop)
        return end, due or top > 1

    def review(self, excused: Callable[[], Container[int]], *, alarmed: bool) -> Iterator[News]:
        """Decide on the latest row. `excused` gives the tags that are known to be misread in it.

        While the unit is `alarmed` or upset, slow changes wait: they are likely part of that.
        """
        if max(self.signals.ratios.tolist()) > 1:
            yield from self._take_exceedances(alarmed=alarmed)
        if self.count % BLOCK or not (self.upsets or self.lasting) or self.signals.absent.all():
            return
        if self.upsets:
            yield from self._review_upsets(excused())
        if self.count % (2 * BLOCK) == 0 and self.count <= self._notices[1] + _TAUGHT:
            self._teach()
        if self.count % _LOOK == 0:
            yield from self._review_lasting(excused())

    def _take_exceedances(self, *, alarmed: bool) -> Iterator[News]:
        ratios = np.abs(self.signals.statistics) / self.limits.current
        ratios[QUICK:] *= self.count % BLOCK == 0
        ratios[SUDDEN:] *= not (alarmed or self.upsets)
        largest, new = ratios.max(axis=0), []
        over = np.flatnonzero(largest > 1)
        for j in over[np.argsort(-largest[over], kind="stable")].tolist():
            if j in self.upsets:
                continue
            test = int(np.argmax(ratios[:, j] > 1))
            change, before, after = measure(
                self.signals, self.learned.usual, j, test, float(largest[j])
            )
            old = self.lasting.get(j)
            if old and has_returned(old, change, before, after):
                self._start_anew(j, after_return(self.signals, old, change), change.onset)
                self.signals.waits[:QUICK, j] = self.count + 2 * FEW
                yield self._end_lasting(old, "returned")
            elif is_expected(self.signals, self.memory, change, lasting=bool(old)):
                continue
            elif test < SUDDEN:
                self.limits.rises[test, j] += RISE
                new.append(change)
            elif change.size * self.signals.statistics[test, j] > 0 and not (
                old and old.signal == RANGE
            ):
                self.limits.rises[test, j] += 0 if old else 2 * RISE
                self.limits.unit_rise[1] += 0 if old else UNIT_RISE
                yield from self.announce(change)
        if new:
            yield from self._add_upsets(new)
        revise(self.limits, self.model.limits, self.model.spread)

    def _add_upsets(self, new: list[Change]) -> Iterator[News]:
        """Tags that follow belong to the upset, unless far clearer, or sudden after a lull."""
        first, olds = new[0], self.upsets.values()
        apart = first.test in (JUMP, ERRATIC) and all(
            self.count - old.found >= _LULL for old in olds
        )
        clearer = first.ratio > _CLEARER * max(
            (old.ratio for old in olds if not old.calm), default=0
        )
        self.limits.unit_rise[0] += 0 if self.upsets else UNIT_RISE
        earlier = tuple(old for old in self.upsets.values() if not old.calm)
        self.upsets |= {change.j: change for change in new}
        if apart or clearer:
            yield News("upset", (*new, *earlier))

    def _review_upsets(self, excused: Container[int]) -> Iterator[News]:
        signals, kind = self.signals, "over"
        latest = signals.of_blocks(1), signals.of_blocks(2)
        for j, change in list(self.upsets.items()):
            if j in excused:
                del self.upsets[j]
                self.memory.forget(change.onset)
                kind = "excused"
            elif not signals.absent[j] and self.count - change.found >= BLOCK // 2:
                change.peak = max(change.peak, float(np.abs(signals.statistics[:SUDDEN, j]).max()))
                now = latest[change.test >= ERRATIC][change.signal, j]
                change.calm = 0 if (now - change.base) / change.size > _HOLD else change.calm + 1
                if change.calm >= self._calm_blocks:
                    self._end_upset(change)
                    self.memory.forget(change.onset)
                    self._start_anew(j, latest[1][:, j], self.count - 3 * BLOCK)
        if not self.upsets:
            yield News("excused" if kind == "excused" else "over")

    def latest(self, onset: int) -> tuple[Floats, Floats]:
        """Return the signals' means over an upset's last quarter, and their moves since before."""
        blocks = min(max((self.count - onset) // (4 * BLOCK), 3), BLOCKS // 2)
        now, before = self.signals.of_blocks(blocks), self.signals.of_blocks(blocks, blocks)
        return now, np.abs(now - before)

    def hand_over(self) -> Iterator[News]:
        """Turn the upsets into lasting states."""
        now = self.latest(min(change.onset for change in self.upsets.values()))[0]
        for change in list(self.upsets.values()):
            self._end_upset(change)
            size = float(now[change.signal, change.j] - change.base)
            if size / change.size > _HOLD:
                yield from self.announce(replace(change, size=size))
            else:
                self._start_anew(change.j, now[:, change.j], self.count)

    def have_settled(self) -> bool:
        """Whether every upset tag has lasted long enough, and has stopped moving."""
        onsets = [change.onset for change in self.upsets.values()]
        if self.count - max(onsets) < SETTLE:
            return False
        now, moves = self.latest(min(onsets))
        for j, change in self.upsets.items():
            k = change.signal
            moving = self.is_moving(moves[k], now[k] - change.base)[min(k, RESIDUAL), j]
            if moving or self.signals.absent[j]:
                return self.count - min(onsets) >= LONGEST
        return True

    def is_moving(self, moves: Floats, departures: Floats) -> Bools:
        return moves > np.maximum(_UNREST * self.learned.unrest, _TREND * np.abs(departures))

    def announce(self, change: Change) -> Iterator[News]:
        """Begin a lasting state, or add to the tag's present one."""
        j, now, old = change.j, self.signals.of_blocks(4), self.lasting.get(change.j)
        self._start_anew(j, now[:, j], max(change.onset, self.count - SPANS[DRIFT]))
        self.signals.waits[CREEP, j] = self.count + WINDOWS[CREEP] + _TAUGHT // 2
        self.signals.waits[SHIFT, j] = self.count + 10 * BLOCK * (change.test < SUDDEN)
        if old and RANGE not in (old.signal, change.signal):
            change = replace(old, size=float(now[old.signal, j] - old.base))
            if abs(change.size / old.size) < _LASTING_HOLD:
                yield self._end_lasting(old, "returned")
                return
        elif not old and self.count - self._notices[1] >= SETTLE:
            self._notices[0] = self._lately() + 1
        self._notices = [self._lately(), self.count]
        wander = SIGNIFICANT * self.learned.wander[LEVEL, j]
        if change.signal == RESIDUAL and wander < min(abs(change.size), _FAR):
            # Its level shows it well enough, and no other tag's fault can move that.
            change = replace(change, signal=LEVEL, base=float(now[LEVEL, j]) - change.size)
        self._allow_for(change, change.size - (old.size if old and old.signal != RANGE else 0))
        change.found, change.calm, self.lasting[j] = self.count, 0, change
        if not (
            old
            and old.signal == change.signal
            and abs(change.size - old.peak) < min(_GROWTH * abs(old.peak), _FAR)
        ):
            change.peak = change.size
            yield News("lasting", (replace(change),))
        else:
            change.peak = old.peak

    def _allow_for(self, moved: Change, by: float) -> None:
        """Keep one tag's move out of the residuals by which other lasting states are followed."""
        for other in self.lasting.values() if moved.signal != RANGE else ():
            if (
                other.signal == RESIDUAL
                and abs(other.onset - moved.onset) >= SETTLE
                and other.j != moved.j
            ):
                other.base += by * float(self.model.regression[moved.j, other.j])

    def _review_lasting(self, excused: Container[int]) -> Iterator[News]:
        means: dict[int, Floats] = {}
        for j, change in list(self.lasting.items()):
            if j in excused:
                yield self._end_lasting(change, "excused")
            elif j not in self.upsets and not self.signals.absent[j]:
                blocks = min(BLOCKS // 2, (self.count - change.onset) // BLOCK)
                if blocks not in means:
                    means[blocks] = self.signals.of_blocks(blocks)
                if (means[blocks][change.signal, j] - change.base) / change.size < _LASTING_HOLD:
                    self._start_anew(j, self.signals.of_blocks(4)[:, j], self.count - SETTLE)
                    yield self._end_lasting(change, "returned")
                elif self._is_normal_now(change, means[blocks]):
                    yield self._end_lasting(change, "accepted")

    def _is_normal_now(self, change: Change, means: Floats) -> bool:
        """Whether a state has long been one that the history knew, or the plant has moved on."""
        j, age, learned = change.j, self.count - change.found, self.learned
        if age > LONGEST and self._lately() > _NOTICES:
            return True
        if (
            change.signal == RANGE
            or (
                np.abs(means[:2, j] - learned.usual[:, j]) > SIGNIFICANT * learned.wander[:, j]
            ).any()
        ):
            return False
        levels = self.signals.samples[(self.count - 1) % RING, LEVEL]
        outside = novelty(self.memory, levels, self.memory.fitted)
        change.calm = change.calm + 1 if outside[j] / change.size < _HOLD / 2 else 0
        return change.calm * _LOOK >= SPANS[DRIFT] and age > LONGEST / 2

    def _lately(self) -> float:
        return float(self._notices[0] * np.exp((self._notices[1] - self.count) / _LATELY))

    def _end_lasting(
        self, change: Change, kind: Literal["returned", "accepted", "excused"]
    ) -> News:
        del self.lasting[change.j]
        if kind != "accepted":
            self._unlearn(change)
            self._allow_for(change, -change.size)
        return News(kind, (change,))

    def _unlearn(self, change: Change) -> None:
        """Take a state that is over out of the remembered rows, and keep their other tags."""
        if change.signal != RANGE:
            self.memory.rows[change.j, self.memory.stamps >= change.onset] -= change.size
        self.signals.waits[CREEP, change.j] = self.count + WINDOWS[CREEP]

    def _end_upset(self, change: Change) -> None:
        del self.upsets[change.j]
        self.limits.count_upset(change.j, change.peak)
        revise(self.limits, self.model.limits, self.model.spread)

    def _start_anew(self, j: int, present: Floats, since: int) -> None:
        """Hold a tag against its present signals, as if it had been there before `since`."""
        self.signals.means[:2, j] = self.signals.means[2:, j] = present[:2]
        earlier = np.arange(self.count // BLOCK - BLOCKS, since // BLOCK + 1) % BLOCKS
        self.signals.blocks[earlier, :2, j] = present[:2]
        for test in (SHIFT, SWING, DRIFT):
            self.signals.waits[test, j] = max(self.signals.waits[test, j], since + SPANS[test])

    def _teach(self) -> None:
        """Add the latest row to the long memory, less what no notice has told of."""
        if self.upsets:
            return
        untold = self.signals.of_blocks(1)[NOVELTY]
        untold[[j for j, c in self.lasting.items() if self.count - c.found <= _TAUGHT]] = 0
        slot, self._taught = self.memory.fitted + self._taught % ANNOUNCED, self._taught + 1
        self.memory.rows[:, slot] = self.signals.samples[(self.count - 1) % RING, LEVEL] - untold
        self.memory.stamps[slot] = self.count - 1

    def withdraw(self, j: int) -> Iterator[News]:
        """End a tag's lasting state, if it has one, since what was unsteady has calmed down."""
        if j in self.lasting:
            yield self._end_lasting(self.lasting[j], "returned")

    def interrupt(self) -> None:
        """Take note of a gap, after which no window compares across it."""
        absent = self.signals.absent
        absent[absent >= 0] += FEW + 1

    def save(self) -> Tree:
        return {
            "signals": self.signals._asdict(),
            "limits": self.limits._asdict(),
            "rows": self.memory.rows[:, self.memory.fitted :],
            "stamps": self.memory.stamps[self.memory.fitted :],
            "upsets": [asdict(change) for change in self.upsets.values()],
            "lasting": [asdict(change) for change in self.lasting.values()],
            "scale": self.model.scale,
            "taught": self._taught,
            "notices": self._notices,
        }

    def carry_over(self, state: Tree) -> None:
        """Keep what service has taught the limits, if the new model rests on the same history."""
        if np.array_equal(state["scale"], self.model.scale):
            self.limits = Limits(**state["limits"])
            self._bind()
            revise(self.limits, self.model.limits, self.model.spread)

    def restore(self, state: Tree) -> None:
        self.signals, self.limits = Signals(**state["signals"]), Limits(**state["limits"])
        self.memory.rows[:, self.memory.fitted :], self.memory.stamps[self.memory.fitted :] = (
            state["rows"],
            state["stamps"],
        )
        self.upsets = {entry["j"]: Change(**entry) for entry in state["upsets"]}
        self.lasting = {entry["j"]: Change(**entry) for entry in state["lasting"]}
        self._taught, self._notices = state["taught"], state["notices"]
        self._bind()
        revise(self.limits, self.model.limits, self.model.spread)
