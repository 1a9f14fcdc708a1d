"""Reconciling periods: linear ones together, and nonlinear ones by successive linearisation."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import chain, islice

import numpy as np

from monitor.core.arrays import Bools, Floats, Ints
from monitor.methods.balances.elimination import LARGEST_DENSE, Structure
from monitor.methods.balances.flowsheet import Flowsheet
from monitor.methods.balances.linear import Fit, within_bounds

MOST_STEPS = 40
STARTS, MOST_DRAWS = 4, 100

_NOT_CONVERGED = (
    "The solve did not converge. Check that the balances can be met within the bounds, "
    "or give the unmeasured tags a `start`."
)
_OUT_OF_BOUNDS = "No values meet both the balances and the tags' min and max."
_SINGULAR = "The sigmas are too far apart, or too small, to compute with."


class UnsolvedError(Exception):
    """A period has no solution, for the reason given."""


@dataclass
class Solution:
    """A row for each period and a column for each variable. What is unknown is NaN."""

    values: Floats
    uncertainty: Floats
    scores: Floats
    information: Floats
    """0 where an error would not show."""
    chi_square: Floats
    nodal: Floats
    """A column for each equation."""
    fits: list[Fit]
    fit_of: Ints
    """Each period's place in `fits`, or −1 if it has no solution."""
    problems: dict[int, str] = field(default_factory=dict)
    """Why, for each period that could not be solved."""

    def fit(self, period: int) -> Fit:
        return self.fits[int(self.fit_of[period])]

    @property
    def solved(self) -> Bools:
        return self.fit_of >= 0

    @property
    def z(self) -> Floats:
        """The measurement test's statistics, and 0 where there are none."""
        return standardised(self.scores, self.information)


def standardised(scores: Floats, information: Floats) -> Floats:
    return scores / np.sqrt(np.where(information > 0, information, np.inf))


class Solver:
    """Reconciles readings, and keeps the factorisations that it may need again."""

    def __init__(self, sheet: Flowsheet, typical: Mapping[str, float] | None = None) -> None:
        self.sheet = sheet
        self._usual = [
            next(
                (v for v in (tag.start, (typical or {}).get(name), tag.value) if v is not None),
                None,
            )
            for name, tag in sheet.tags.items()
        ]
        kept = 4 if sheet.size > LARGEST_DENSE else min(512, 2_000_000 // max(sheet.size, 1) ** 2)
        self._structure = lru_cache(kept)(self._make_structure)
        self._fit = lru_cache(kept)(self._make_fit)

    def solve(
        self, readings: Floats, sigmas: Floats, *, wanted: Bools | None = None, bounded: bool = True
    ) -> Solution:
        """Reconcile the wanted rows. A sigma is infinite for a free variable, and 0 for a leak."""
        sheet, (count, size) = self.sheet, readings.shape
        solution = Solution(
            np.full((count, size), np.nan),
            np.full((count, size), np.nan),
            np.zeros((count, size)),
            np.zeros((count, size)),
            np.full(count, np.nan),
            np.full((count, len(sheet.equations)), np.nan),
            [],
            np.full(count, -1),
        )
        readings = np.where(np.isinf(sigmas), 0.0, readings)
        chosen = np.arange(count) if wanted is None else np.flatnonzero(wanted)
        for rows in _alike(sigmas, chosen) if sheet.linear else chosen[:, None]:
            try:
                fit, origin = self.linearised(readings[rows[0]], sigmas[rows[0]])
            except (UnsolvedError, np.linalg.LinAlgError) as error:
                problem = str(error) if isinstance(error, UnsolvedError) else _SINGULAR
                solution.problems |= dict.fromkeys(rows.tolist(), problem)
                continue
            self._record(solution, rows, fit, origin, readings[rows])
        outside = (solution.values < sheet.low) | (solution.values > sheet.high)
        for row in np.flatnonzero(outside.any(axis=1)).tolist() if bounded else ():
            moved = within_bounds(solution.fit(row), solution.values[row], sheet.low, sheet.high)
            solution.values[row] = np.nan if moved is None else moved
            if moved is None:
                solution.fit_of[row], solution.problems[row] = -1, _OUT_OF_BOUNDS
                solution.uncertainty[row] = np.nan
        return solution

    def linearised(self, readings: Floats, sigmas: Floats) -> tuple[Fit, Floats]:
        """Return one period's fit, and the point from which its equations are homogeneous."""
        if self.sheet.linear:
            return self._fit(sigmas.tobytes()), self.sheet.origin
        return self._converge(readings, sigmas)

    def _record(
        self, solution: Solution, rows: Ints, fit: Fit, origin: Floats, readings: Floats
    ) -> None:
        moves = np.where(fit.structure.free, 0.0, readings - origin).T
        values, scores, solution.chi_square[rows] = fit.adjust(moves)
        solution.values[rows] = np.where(fit.structure.known, values.T + origin, np.nan)
        solution.scores[rows], solution.nodal[rows] = scores.T, fit.nodal(moves).T
        solution.uncertainty[rows], solution.information[rows] = fit.uncertainty, fit.information
        solution.fit_of[rows] = len(solution.fits)
        solution.fits.append(fit)

    def _make_structure(self, free: bytes) -> Structure:
        return self.sheet.structure(np.frombuffer(free, bool))

    def _make_fit(self, key: bytes) -> Fit:
        sigmas = np.frombuffer(key)
        return Fit(self._structure(np.isinf(sigmas).tobytes()), sigmas, self.sheet.correlation_root)

    def _converge(self, readings: Floats, sigmas: Floats) -> tuple[Fit, Floats]:
        """Return the fit at the solution, and the point at which it was linearised.

        The first steps from a rough start often cross a bound, and once held there they end in a
        corner where streams are zero. So they count only if the solution without them does.
        """
        sheet, starts = self.sheet, self._starts(readings, np.isinf(sigmas))
        with np.errstate(all="ignore"):
            first = next(starts)
            if np.isinf(sheet.low).all() and np.isinf(sheet.high).all():
                return self._search(chain([first], starts), readings, sigmas)
            if loose := self._iterate(first, readings, sigmas, bounded=False):
                inside = (sheet.low <= loose[1]) & (loose[1] <= sheet.high)
                if (inside | ~loose[0].structure.known).all():
                    return loose
                first = np.clip(loose[1], sheet.low, sheet.high)
                starts = chain(islice(self._starts(readings, np.isinf(sigmas)), 1), starts)
            return self._search(chain([first], starts), readings, sigmas)

    def _search(
        self, starts: Iterator[Floats], readings: Floats, sigmas: Floats
    ) -> tuple[Fit, Floats]:
        """Take the first solution that rests on no bound, or else the best of a few."""
        sheet = self.sheet
        found: list[tuple[float, int, tuple[Fit, Floats]]] = []
        for attempt, start in enumerate(islice(starts, STARTS)):
            for interior in (False, True)[: 1 + (attempt in (0, 1, STARTS - 1))]:
                if interior:
                    near = sheet.functions.search(start, readings, sigmas, sheet.low, sheet.high)
                    solved = self._iterate(near, readings, sigmas, pace=0.3)
                else:
                    solved = self._iterate(start, readings, sigmas)
                if solved:
                    fit, point = solved
                    misfit = np.square((point - readings)[fit.sigma > 0] / fit.sigma[fit.sigma > 0])
                    found.append((round(float(misfit.sum()), 4), len(found), solved))
                    room = np.minimum(point - sheet.low, sheet.high - point)
                    if not (room <= 1e-3 * fit.uncertainty + 1e-9).any():
                        return min(found)[2]
            if found and attempt:
                break
        if not found:
            raise UnsolvedError(_NOT_CONVERGED)
        return min(found)[2]

    def _iterate(
        self,
        point: Floats,
        readings: Floats,
        sigmas: Floats,
        *,
        pace: float = 1.0,
        bounded: bool = True,
    ) -> tuple[Fit, Floats] | None:
        sheet, free, step = self.sheet, np.isinf(sigmas), np.zeros(len(point))
        named = slice(len(sheet.names))
        for _ in range(MOST_STEPS):
            if (tangents := sheet.functions.linearise(point + step)) is None:
                if not step.any():
                    return None
                step /= 4  # it left the domain of a root or a logarithm
                continue
            point, rows = tangents
            try:
                fit = Fit(sheet.structure(free, rows), sigmas, sheet.correlation_root)
            except np.linalg.LinAlgError:
                return None
            step = fit.adjust(np.where(fit.structure.free, 0.0, readings - point)[:, None])[0][:, 0]
            if bounded and ((point + step < sheet.low) | (point + step > sheet.high)).any():
                moved = within_bounds(fit, point + step, sheet.low, sheet.high)
                step = (
                    np.clip(point + step, sheet.low, sheet.high) if moved is None else moved
                ) - point
                if moved is None and not step[named].any():
                    return None
            # Each term's move is set against the size of its equation's terms.
            slopes = abs(fit.structure.equations[:, named])
            sizes = slopes @ (np.abs(point) + fit.sigma)[named]
            if (slopes @ np.abs(step[named]) <= 1e-7 / pace**3 * sizes).all():
                for leak, combination in fit.structure.dependent.items():
                    gap = 0.0 if free[leak] else point[leak] + step[leak] - readings[leak]
                    if abs(gap) > 1e-6 * sizes[leak - named.stop] + 1e-12:
                        if not sizes.all():
                            return None  # a flat spot, not a contradiction
                        raise UnsolvedError(sheet.contradiction(combination))
                return fit, point
            step *= pace
        return None

    def _starts(self, readings: Floats, free: Bools) -> Iterator[Floats]:
        """Start a free variable at its usual value, else near the readings in its unit, or 1."""
        sheet, guess = self.sheet, np.where(free, 1.0, readings)
        by_unit = defaultdict(list)
        for i, tag in enumerate(sheet.tags.values()):
            if not free[i]:
                by_unit[tag.unit].append(readings[i])
        typical = {unit: sum(values) / len(values) for unit, values in by_unit.items()}
        given = ~free
        for i, tag in enumerate(sheet.tags.values()):
            if free[i] and self._usual[i] is not None:
                guess[i], given[i] = self._usual[i], True
            elif free[i] and tag.unit:
                guess[i] = typical.get(tag.unit) or 1.0
        ranged = np.isfinite(sheet.low) & np.isfinite(sheet.high)
        guess = np.where(ranged & ~given, (sheet.low + sheet.high) / 2, guess)
        # Equal starts would make differences vanish, as in a logarithmic mean.
        jitter = np.sin(1.0 + 7.0 * np.arange(len(guess)))
        yield np.clip(np.where(given, guess, guess * (1 + 0.02 * jitter)), sheet.low, sheet.high)
        rng = np.random.default_rng(0)
        for attempt in range(MOST_DRAWS):
            centre = np.where(given | ranged | attempt % 2, guess, typical.get("") or guess)
            spread = np.exp(rng.normal(size=len(guess)) * min(0.3 * (attempt + 1), 1.5))
            start = np.clip(np.where(free, centre * spread, guess), sheet.low, sheet.high)
            if sheet.functions.linearise(start):  # it lies in the equations' domain
                yield start


def _alike(sigmas: Floats, rows: Ints) -> list[Ints]:
    """Group the periods that have the same weights."""
    if (sigmas == sigmas[:1]).all():
        return [rows] if len(rows) else []
    groups = defaultdict(list)
    for row in rows:
        groups[sigmas[row].tobytes()].append(row)
    return [np.array(group) for group in groups.values()]
