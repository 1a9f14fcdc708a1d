"""Bounded bilinear solves against SciPy, on random trees of separators."""

import numpy as np
import pytest
from scipy.optimize import minimize

from tests.monitor.methods.balances.plants import reconciled


def separators(rng, trace):
    """Return true flows and grades by stream, and each node's feed and two products."""
    flows, grades, nodes, ends = [100.0], [rng.uniform(1, 6, 2)], [], [0]
    for _ in range(rng.integers(2, 6)):
        feed, share = ends.pop(rng.integers(len(ends))), rng.uniform(0.15, 0.6)
        recovery = np.clip(share + np.array([1, -1]) * rng.uniform(0.1, 0.35, 2), trace, 0.95)
        nodes.append((feed, len(flows), len(flows) + 1))
        ends += nodes[-1][1:]
        for part, kept in ((share, recovery), (1 - share, 1 - recovery)):
            flows.append(flows[feed] * part)
            grades.append(grades[feed] * kept / part)
    return np.column_stack([flows, grades]), nodes


def compared(seed, trace):
    """Return our least sum of squares, SciPy's from the true values, and our least value."""
    rng = np.random.default_rng(seed)
    truth, nodes = separators(rng, trace)
    sigmas = 0.03 * truth + [0, 0.1 * (trace < 0.01), 0.1 * (trace < 0.01)]
    readings, metered = truth + sigmas * rng.normal(size=truth.shape), np.ones(truth.shape, bool)
    metered[:, 0] = np.arange(len(truth)) == rng.integers(len(truth))
    metered[rng.integers(len(truth)), 2] = False
    names = [[f"F{i}", f"F{i}_a", f"F{i}_b"] for i in range(len(truth))]
    tags = {
        names[i][j]: {"min": 0}
        | ({"value": readings[i, j], "sigma": sigmas[i, j]} if read else {"measured": False})
        for (i, j), read in np.ndenumerate(metered)
    }
    balances = {
        f"n{a}{end}": "{} = {} + {}".format(
            *(f"F{i}" + f" * F{i}{end}" * bool(end) for i in (a, b, c))
        )
        for a, b, c in nodes
        for end in ("", "_a", "_b")
    }
    found = reconciled(tags, balances)["tags"]
    ours = np.array([[found[name]["value"] for name in row] for row in names], float)

    def misfit(x):
        return np.square((x.reshape(truth.shape) - readings) / sigmas)[metered].sum()

    def imbalances(x):
        x = x.reshape(truth.shape)
        carried = np.column_stack([x[:, 0], x[:, :1] * x[:, 1:]])
        return np.concatenate([carried[a] - carried[b] - carried[c] for a, b, c in nodes])

    best = minimize(
        misfit,
        truth.ravel(),
        method="SLSQP",
        bounds=[(0, None)] * truth.size,
        constraints={"type": "eq", "fun": imbalances},
        options={"maxiter": 300, "ftol": 1e-9},
    )
    assert np.nanmax(np.abs(imbalances(ours))) < 1e-4
    return misfit(ours), best.fun, np.nanmin(ours)


@pytest.mark.parametrize("trace", [0.05, 0.001], ids=["bounds idle", "bounds active"])
@pytest.mark.parametrize("seed", range(8))
def test_the_optimum_is_as_good_as_scipys(seed, trace):
    ours, theirs, least = compared(seed, trace)
    assert ours <= theirs + 1e-3
    assert least >= 0
