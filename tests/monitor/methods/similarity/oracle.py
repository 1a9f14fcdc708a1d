"""The similarity tests in plain NumPy, a sample at a time, on windows that are shifted along."""

import numpy as np

from monitor.methods.similarity.learning import Learned
from monitor.methods.similarity.memory import ANNOUNCED, EMPTY, LATEST

SPANS = np.array([10, 0, 10, 128, 64, 264, 0])[:, None]  # for which each test waits after a gap


def agreed(found):
    """What all rows agree on: the value nearest to 0, or 0 if they differ in sign."""
    return np.maximum(found.min(axis=0), 0) + np.minimum(found.max(axis=0), 0)


def means(blocks, groups, length, back=0):
    """The means of the latest groups of blocks, up to `back` before the last."""
    end = len(blocks) - back
    return blocks[end - groups * length : end].reshape(groups, length, *blocks.shape[1:]).mean(1)


def beyond(new, old):
    """How far all of `new` lies beyond all of `old`, in both level and residual."""
    return agreed(np.vstack([new.min(axis=0) - old.max(axis=0), new.max(axis=0) - old.min(axis=0)]))


def erratic(new, old):
    outside = new - np.clip(new, old.min(axis=0), old.max(axis=0))
    third = np.sort(np.abs(outside).min(axis=1), axis=0)[-3]
    furthest = back = 0 * third
    for level in outside[:, 0]:
        swings = (level * furthest < 0) & (np.abs(level) < 4 * np.abs(furthest))
        back = np.maximum(back, np.abs(level) * swings)
        furthest = np.where(np.abs(level) > np.abs(furthest), level, furthest)
    return third * (back > third / 4)


class PlainSimilarity:
    """Gives the statistics, and the limits of a plant that raises no alarm."""

    def __init__(self, learned: Learned) -> None:
        self.model, size = learned.relations, len(learned.relations.columns)
        self.rows = np.vstack([learned.memory.T, np.zeros((ANNOUNCED + LATEST, size), np.float32)])
        self.stamps = np.full(len(self.rows), EMPTY)
        self.stamps[: -ANNOUNCED - LATEST] = -10_000
        self.samples, self.blocks = np.zeros((10, 3, size)), np.zeros((32, 4, size))
        self.recent, self.older = np.zeros((2, 2, size))
        self.statistics, self.waits = np.zeros((2, 7, size))
        self.absent, self.spread = np.full(size, -1), np.zeros(size)
        self.limits, self.now = self.model.limits, -1

    def update(self, row):
        """Return the largest statistic ÷ limit of the sudden tests."""
        self.now += 1
        seen = self.take(row)
        samples, found, now = self.samples, self.statistics, self.now
        level = samples[-1, 0]
        found[0] = beyond(samples[5:, :2], samples[:5, :2])
        found[2] = erratic(samples[5:, :2], samples[:5, :2])
        self.recent += np.clip(samples[4, :2] - self.recent, -5, 5) / 30
        moved = level - self.recent[0]
        if (np.abs(moved) > self.limits[1]).any():
            samples[-1, 2] = agreed(np.array([moved, self.novelty(level, 48, len(self.rows))]))
        found[1] = agreed(samples[5:, 2])
        if seen and now % 4 == 0:
            slot = len(self.rows) - LATEST + now // 4 % LATEST
            self.rows[slot], self.stamps[slot] = level, now
        if now % 8 == 7:
            self.close_block()
        if now % 128 == 127:
            self.revise()
        judged = slice(7 if now % 8 == 7 else 3)
        found[judged] *= (self.waits[judged] <= now) & (self.absent == 0)
        if now % 8 == 7:
            self.slower = (np.abs(found[3:5]) / self.limits[3:5]).max()
        sudden = max((np.abs(found[:3]) / self.limits[:3]).max(), self.slower if now >= 7 else 0)
        return sudden if seen else np.nan

    def take(self, row):
        model, (before, had, _) = self.model, self.samples[-1]
        level = np.clip((row[model.columns] - model.centre) / model.scale, -1e6, 1e6)
        missing = np.isnan(level)
        level[missing] = before[missing]
        for j in np.flatnonzero(missing & ~missing.all()):
            kept = had[j] + (self.older[1, j] - had[j]) / 8 * (self.absent[j] > 5)
            level[j] += kept - level @ model.regression[:, j]
        new = np.array([level, level @ model.regression, 0 * level])
        self.samples = np.concatenate([self.samples[1:], new[None]])
        for j in np.flatnonzero(~missing & ((self.absent < 0) | (self.absent > 5))):
            self.samples[:, :, j], self.blocks[:, :, j] = new[:, j], [*new[:, j], 0]
            self.older[:, j] = new[:2, j]
            if self.absent[j] < 0:
                self.recent[:, j] = new[:2, j]
            self.waits[:, [j]] = self.now + SPANS
        self.absent = np.where(missing, self.absent + (self.absent >= 0), 0)
        return not missing.all()

    def novelty(self, level, apart, searched):
        rows, stamps = self.rows[:searched], self.stamps[:searched]
        distances = np.minimum(np.abs(rows - level.astype(np.float32)), 1.5).sum(axis=1)
        distances[(stamps == EMPTY) | (np.abs(stamps - self.now) < apart)] = np.inf
        near = np.flatnonzero(distances <= np.partition(distances, 2)[2])
        return agreed(level - rows[near[np.argsort(distances[near], kind="stable")[:3]]])

    def close_block(self):
        block, found = self.samples[2:, :2], self.statistics
        novel = self.novelty(block[-1, 0], 0, len(self.rows) - LATEST)
        new = np.array([*block.mean(axis=0), np.ptp(block, axis=0).min(axis=0), novel])
        self.blocks = blocks = np.concatenate([self.blocks[1:], new[None]])
        length = np.where(self.waits[5] > self.now, 3, 60)
        self.older += np.clip(blocks[-26, :2] - self.older, -5, 5) / length
        found[3] = beyond(blocks[-5:, :2], means(blocks[:, :2], 2, 5, back=6))
        found[4] = np.maximum(blocks[-3:, 2].min(axis=0) - blocks[:-4, 2].max(axis=0), 0)
        found[5] = beyond(means(blocks[:, :2], 12, 2), self.older[None])
        found[6] = agreed(means(blocks[:, 3], 3, 4))

    def revise(self):
        moves = np.sort(self.blocks[4:, 0] - self.blocks[:-4, 0], axis=0)
        self.spread = np.maximum(np.exp(-128 / 3000) * self.spread, (moves[-6] - moves[5]) / 2)
        excess = np.sqrt(np.maximum(self.spread**2 - self.model.spread**2, 0))
        self.limits = np.maximum(self.model.limits, np.outer([1, 2, 2, 2, 2, 0.5, 0.5], excess))
