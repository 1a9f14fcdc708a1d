"""Nonlinear equations and their exact derivatives, through CasADi."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.methods.balances.elimination import Row
from monitor.plant.equations import Expression, evaluate

MOST_ITERATIONS = 150
AT_ONCE = 128  # points in one call


class Functions:
    """The equations' left − right, as functions of the variables other than leaks."""

    def __init__(
        self,
        expressions: Sequence[Expression],
        names: Sequence[str],
        constants: Mapping[str, float],
    ) -> None:
        self._count = len(names)
        self._symbols = casadi.SX.sym("x", len(names))
        values = {name: casadi.DM(value) for name, value in constants.items()}
        values |= {name: self._symbols[i] for i, name in enumerate(names)}
        self._sides = casadi.vertcat(*(casadi.SX(evaluate(e, values, casadi)) for e in expressions))
        jacobian = casadi.jacobian(self._sides, self._symbols)
        self._entries = list(zip(*jacobian.sparsity().get_triplet(), strict=True))
        both = casadi.densify(casadi.vertcat(self._sides, *jacobian.nonzeros()))
        self._both = casadi.Function("balances", [self._symbols], [both])
        self._equations = len(expressions)

    def linearise(self, point: Floats) -> tuple[Floats, list[Row]] | None:
        """Return the point with the leaks that would close each balance, and the tangents there.

        Outside the equations' domain there are none.
        """
        numbers = self._both(point[: self._count]).full().ravel()
        if not np.abs(numbers).max() < 1e150:
            return None
        rows: list[Row] = [{self._count + i: -1.0} for i in range(self._equations)]
        for (i, j), slope in zip(self._entries, numbers[self._equations :].tolist(), strict=True):
            if slope:
                rows[i][j] = slope
        return np.concatenate([point[: self._count], numbers[: self._equations]]), rows

    def at_many(self, points: Floats, equations: Ints) -> tuple[Floats, Floats]:
        """Return some equations' values and dense Jacobian, for each column of points."""
        count = points.shape[1]
        padded = -(-count // AT_ONCE) * AT_ONCE
        given = np.ones((padded, self._count))
        given[:count] = points.T
        numbers = np.empty((padded, self._equations + len(self._entries)))
        # A buffer spares CasADi's conversions, which would take far longer than the arithmetic.
        buffer, run = self._mapped.buffer()
        for start in range(0, padded, AT_ONCE):
            buffer.set_arg(0, given[start : start + AT_ONCE].data)
            buffer.set_res(0, numbers[start : start + AT_ONCE].data)
            run()
        numbers = numbers[:count]
        rows, columns = np.array(self._entries, np.int64).reshape(-1, 2).T
        jacobians = np.zeros((count, self._equations, self._count))
        jacobians[:, rows, columns] = numbers[:, self._equations :]
        whole = len(equations) == self._equations
        return numbers[:, equations], jacobians if whole else jacobians[:, equations]

    @cached_property
    def _mapped(self) -> Any:
        return self._both.map(AT_ONCE)

    def search(
        self, start: Floats, readings: Floats, sigmas: Floats, low: Floats, high: Floats
    ) -> Floats:
        """Approach the solution with an interior-point method, which is slower but surer."""
        count = self._count
        slack = np.where(np.isinf(sigmas[count:]), np.inf, 0.0)
        found = self._ipopt(
            x0=start[:count],
            p=np.concatenate([readings[:count], 1 / sigmas[:count]]),
            lbx=low[:count],
            ubx=high[:count],
            lbg=readings[count:] - slack,
            ubg=readings[count:] + slack,
        )
        return np.concatenate([found["x"].full().ravel(), start[count:]])

    @cached_property
    def _ipopt(self) -> Any:
        readings, weights = (casadi.SX.sym(name, self._count) for name in ("y", "w"))
        problem = {
            "x": self._symbols,
            "p": casadi.vertcat(readings, weights),
            "f": casadi.sumsqr((self._symbols - readings) * weights),
            "g": casadi.densify(self._sides),
        }
        options = {
            "ipopt": {"print_level": 0, "sb": "yes", "max_iter": MOST_ITERATIONS},
            **dict.fromkeys(("print_time", "show_eval_warnings", "calc_lam_p"), False),
            **dict.fromkeys(("error_on_fail", "inputs_check"), False),
        }
        return casadi.nlpsol("search", "ipopt", problem, options)
