"""What a set of meters can and cannot see, before there is any data."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from monitor.core.arrays import Bools, Floats, Ints, rounded
from monitor.core.errors import SettingError, listing
from monitor.methods.balances.elimination import KINDS
from monitor.methods.balances.flowsheet import Flowsheet
from monitor.methods.balances.linear import Fit
from monitor.methods.balances.noise import Noise
from monitor.methods.balances.solver import Solver
from monitor.methods.balances.standing import Exposure, exposure_of
from monitor.methods.balances.suspects import Suspects
from monitor.plant.tags import COVERAGE

POWER = 0.9
MOST_CANDIDATES = 200
HOPELESS = 100.0  # sigmas; a meter that needs a larger bias to show is as good as unchecked


class Design(NamedTuple):
    """The balances at the plant's usual operating point."""

    fit: Fit
    sample_sigmas: Floats
    """Noise and standing error together."""
    standing: Floats
    lacking: str
    """What would have to be known for sizes to mean anything. Classes and groups hold without."""

    @property
    def exposure(self) -> Exposure:
        return exposure_of(self.fit, self.standing, COVERAGE * self.standing, 0 * self.standing)


def design(sheet: Flowsheet, learned: Mapping[str, Any], period: int) -> Design:
    """Weigh the balances for means of so many samples."""
    noise, typical = Noise(sheet, learned), learned.get("typical", {})
    readings = noise.offsets.copy()
    for i, (name, tag) in enumerate(sheet.tags.items()):
        given = (tag.value, typical.get(name), tag.start, np.nan)
        readings[i] = next(value for value in given if value is not None)
        if tag.prior:
            readings[i], noise.amount[i] = tag.prior.moments()
    readings[noise.rates] = [
        tag.value or typical.get(name, np.nan) for name, tag in sheet.inventories.items()
    ]
    sigmas = noise.amount + np.where(noise.share > 0, noise.share * np.abs(readings), 0.0)
    readings[noise.rates] = 0.0
    standing = np.where(sheet.metered, noise.of_accuracy(readings), 0.0)
    unsized = (noise.accuracy_share > 0) | (not sheet.linear)
    no_sigma = sheet.metered & (noise.amount + noise.share == 0)
    no_value = sheet.metered & (~(sigmas > 0) & ~no_sigma | np.isnan(readings) & unsized)
    sources, lacking = [*sheet.tags, *sheet.inventories], ""
    for mask, what in ((no_value, "usual `value`"), (no_sigma, "`sigma`")):
        if mask.any():
            which = listing((sources[i] for i in np.flatnonzero(mask)), 6)
            lacking = f"There is no {what} for {which}."
    rng = np.random.default_rng(0)
    readings = np.where(np.isnan(readings), rng.uniform(1, 2, sheet.size), readings)
    sigmas = np.where(sheet.metered, np.where(sigmas > 0, sigmas, 1.0), np.inf)
    sigmas[sheet.leaks] = 0.0
    counts = np.full(sheet.size, float(period))
    counts[noise.rates] *= sheet.plant.period
    of_means = np.hypot(noise.of_means(sigmas, counts), standing)
    sigmas = np.hypot(sigmas, standing)
    solution = Solver(sheet).solve(readings[None], of_means[None], bounded=False)
    if solution.solved[0]:
        return Design(solution.fit(0), sigmas, standing, lacking)
    # Without values, the tangents at almost any point have the right structure.
    for _ in range(20 if no_value.any() and not sheet.linear else 0):
        if tangents := sheet.functions.linearise(readings * rng.uniform(0.1, 2, sheet.size)):
            structure = sheet.structure(np.isinf(sigmas), tangents[1])
            return Design(
                Fit(structure, of_means, sheet.correlation_root), sigmas, standing, lacking
            )
    problem = f"They cannot be solved at the tags' usual values. {solution.problems[0]} {lacking}"
    raise SettingError(["balances"], problem.strip())


def explain(plan: Design, suspects: Suspects, limit: float) -> dict[str, Any]:
    """Return JSON on each tag's class, the least errors that show, and what looks alike."""
    sheet, fit, structure = suspects.sheet, plan.fit, plan.fit.structure
    sized = np.nan if plan.lacking else 1.0
    least = (
        sized
        * (plan.exposure.limit(limit) + ndtri(POWER))
        / np.sqrt(np.where(structure.checked, fit.information, np.nan))
    )
    tags = {
        name: {
            "class": KINDS[structure.kinds[i]],
            "sigma": rounded(sized * plan.sample_sigmas[i]),
            "accuracy": rounded(sized * COVERAGE * plan.standing[i]) or None,
            "reconciled_sigma": rounded(sized * fit.uncertainty[i]),
            "smallest_bias": rounded(least[i], 4) if suspects.mask[i] else None,
        }
        for i, name in enumerate(sheet.names)
    }
    blank = dict.fromkeys(("class", "sigma", "accuracy", "reconciled_sigma", "smallest_bias"))
    alike = defaultdict(list)
    for i in suspects.variables[structure.checked[suspects.variables]]:
        alike[fit.groups[i]].append(i)
    return {
        "linear": sheet.linear,
        "redundancy": structure.rank,
        "tags": tags | {name: blank | {"class": "constant"} for name in sheet.constants},
        "smallest_leak": {
            sheet.equation(i): rounded(least[i], 4)
            for i in suspects.variables[len(suspects.meters) :]
        },
        "dependent": {
            sheet.equation(leak): [sheet.equation(i) for i in sorted(others) if i != leak]
            for leak, others in sorted(structure.dependent.items())
        },
        "groups": [suspects.named(members) for members in alike.values() if len(members) > 1],
        "added_meter": best_meter(plan, suspects),
        "lacking": plan.lacking or None,
    }


def best_meter(plan: Design, suspects: Suspects) -> dict[str, Any] | None:
    """Choose a tag to measure, or to measure twice.

    What counts is, in this order: tags made observable, meters that become checked, meters told
    apart, and how much smaller the least visible biases become.
    """
    sheet, fit, structure = suspects.sheet, plan.fit, plan.fit.structure
    tags = np.arange(len(sheet.tags))
    meters = suspects.variables[: len(suspects.meters)]
    if len(hidden := tags[~structure.known[tags]]):
        gains = [_revealed(sheet, fit, i) for i in hidden[: max(1, 20_000 // sheet.size)]]
        best = int(np.argmax(gains))
        return {
            "tag": sheet.names[hidden[best]],
            "duplicate": False,
            "observable": gains[best],
            "checked": 0,
            "told_apart": 0,
            "sharper": None,
        }
    if not len(meters):
        return None
    seen = np.where(structure.free, -1.0, fit.sigma**2 * fit.information)
    candidates = tags[np.argsort(seen[tags].round(9), kind="stable")[:MOST_CANDIDATES]]
    information, floor = fit.information[meters], (HOPELESS * fit.sigma[meters]) ** -2.0
    signature = fit.adjust(fit.noise(np.random.default_rng(0), 1))[1][meters, 0]
    ranked = []
    for i, moves in zip(candidates, fit.influences(candidates)[meters].T, strict=True):
        # A new meter is taken to be as good as the one it doubles, or as the present estimate.
        variance = fit.uncertainty[i] ** 2 + (fit.sigma[i] or fit.uncertainty[i]) ** 2
        moves[np.abs(moves) * fit.sigma[meters] <= 1e-7 * np.sqrt(variance)] = 0.0
        after = information + moves**2 / (variance or np.inf)
        sharper = np.exp(
            np.log(np.maximum(after, floor) / np.maximum(information, floor)).mean() / 2
        )
        checked = int(((information == 0) & (moves != 0)).sum())
        apart = _told_apart(
            fit.groups[meters], moves / np.where(information > 0, signature, np.inf)
        )
        ranked.append((checked, apart, round(sharper, 6), -i))
    checked, apart, sharper, i = max(ranked)
    return {
        "tag": sheet.names[-i],
        "duplicate": bool(sheet.metered[-i]),
        "observable": 0,
        "checked": checked,
        "told_apart": apart,
        "sharper": None if plan.lacking else rounded(sharper, 3),
    }


def _revealed(sheet: Flowsheet, fit: Fit, variable: int) -> int:
    """Count the tags that become known if this one is measured."""
    before = fit.structure
    free: Bools = before.free.copy()
    free[variable] = False
    after = type(before)(before.rows, free, before.dependent)
    return int((after.known & ~before.known)[: len(sheet.tags)].sum())


def _told_apart(labels: Ints, moves: Floats) -> int:
    """Count the meters that look like no other once a check with these moves is added."""
    shared = (labels >= 0) & (np.bincount(labels + 1)[labels + 1] > 1)
    counts: dict[tuple[int, float | None], int] = defaultdict(int)
    for label, move in zip(labels[shared].tolist(), moves[shared].tolist(), strict=True):
        counts[label, rounded(move)] += 1
    return sum(count == 1 for count in counts.values())
