"""What is to be sampled: the balances, and a prior for each observed variable."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.methods.balances.linear import Fit
from monitor.methods.balances.snapshot import Snapshot
from monitor.methods.balances.solver import Solver, UnsolvedError
from monitor.methods.sampling.marginals import Marginal, from_prior
from monitor.plant.priors import Prior


@dataclass(frozen=True)
class Problem:
    """A snapshot whose readings and sigmas are the moments of these priors."""

    snapshot: Snapshot
    priors: Mapping[int, Marginal]

    @classmethod
    def of(cls, snapshot: Snapshot, given: Mapping[str, Marginal] | None = None) -> "Problem":
        """Give each reading its tag's shape of distribution, unless a prior is `given`."""
        sheet, priors = snapshot.sheet, {}
        for i in np.flatnonzero(np.isfinite(snapshot.sigmas[: len(sheet.names)])).tolist():
            name, moments = sheet.names[i], (float(snapshot.readings[i]), float(snapshot.sigmas[i]))
            if not 1e-12 * abs(moments[0]) < moments[1] < 1e50:
                raise UnsolvedError(f"The sigma of {name} is too small beside its value to sample.")
            shape = sheet.tags[name].shape if name in sheet.tags else Prior(normal=(0, 1))
            priors[i] = (given or {}).get(name) or from_prior(shape, moments)
            if not priors[i].continuous:
                raise UnsolvedError(
                    f"The prior of {name} has much of its weight on single values. Give a "
                    "continuous one, whose sigma is not many times its distance from a limit."
                )
        return cls(snapshot, priors).having(priors)

    def having(self, priors: Mapping[int, Marginal]) -> "Problem":
        readings, sigmas = self.snapshot.readings.copy(), self.snapshot.sigmas.copy()
        for i, prior in priors.items():
            readings[i], sigmas[i] = prior.mean, prior.sigma
        return Problem(replace(self.snapshot, readings=readings, sigmas=sigmas), priors)

    @cached_property
    def observed(self) -> Ints:
        return np.array(list(self.priors), np.int64)

    @cached_property
    def least_squares(self) -> tuple[Fit, Floats]:
        """The fit with normal priors, and its solution, with some value for every variable."""
        return least_squares(self.snapshot)

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """What the priors and the tags' min and max allow. An unobservable variable has none."""
        sheet, known = self.snapshot.sheet, self.least_squares[0].structure.known
        low, high = np.where(known, sheet.low, -np.inf), np.where(known, sheet.high, np.inf)
        for i, prior in self.priors.items():
            low[i], high[i] = max(low[i], prior.support[0]), min(high[i], prior.support[1])
        return low, high


def least_squares(snapshot: Snapshot) -> tuple[Fit, Floats]:
    """Return the fit, and the reconciled values before any bounds."""
    readings = np.where(np.isinf(snapshot.sigmas), 0.0, snapshot.readings)
    fit, origin = Solver(snapshot.sheet).linearised(readings, snapshot.sigmas)
    moves = fit.adjust(np.where(fit.structure.free, 0.0, readings - origin)[:, None])[0]
    return fit, origin + moves[:, 0]
