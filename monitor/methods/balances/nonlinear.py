"""Nonlinear equations and their exact derivatives, through CasADi."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import casadi
import numpy as np

from monitor.core.arrays import Floats, Ints
from monitor.methods.balances.elimination import Row
from monitor.plant import steam
from monitor.plant.equations import Expression, evaluate

MOST_ITERATIONS = 150
AT_ONCE = 128  # points in one call


class _Library:
    """CasADi's functions, and the steam tables as tangents whose numbers are parameters."""

    DM, sqrt, exp, log = casadi.DM, *map(staticmethod, (casadi.sqrt, casadi.exp, casadi.log))

    def __init__(self) -> None:
        self.calls: list[tuple[str, int]] = []
        self.arguments: list[Any] = []
        self.parameters: list[Any] = []
        self.h_steam, self.h_water = (partial(self._tangent, name) for name in steam.FUNCTIONS)

    def _tangent(self, function: str, *arguments: Any) -> Any:
        at, slopes = (casadi.SX.sym(name, len(arguments)) for name in ("at", "slope"))
        value = casadi.SX.sym("h")
        self.calls.append((function, len(arguments)))
        self.arguments += map(casadi.SX, arguments)
        self.parameters += [at, value, slopes]
        return value + casadi.dot(slopes, casadi.vertcat(*arguments) - at)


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
        library = _Library()
        self._sides = casadi.vertcat(
            *(casadi.SX(evaluate(e, values, library)) for e in expressions)
        )
        self._calls, self._tangents = library.calls, casadi.vertcat(*library.parameters)
        arguments = casadi.densify(casadi.SX(casadi.vertcat(*library.arguments)))
        self._arguments = casadi.Function("arguments", [self._symbols], [arguments])
        jacobian = casadi.jacobian(self._sides, self._symbols)
        self._entries = list(zip(*jacobian.sparsity().get_triplet(), strict=True))
        both = casadi.densify(casadi.vertcat(self._sides, *jacobian.nonzeros()))
        self._both = casadi.Function(
            "balances", [casadi.vertcat(self._symbols, self._tangents)], [both]
        )
        self._equations = len(expressions)

    def _with_tangents(self, points: Floats) -> Floats:
        """Add to each row of variables the steam tables' tangents there."""
        if not self._calls:
            return points
        rows = []
        for arguments in self._arguments(points.T).full().T.tolist():
            rest, row = iter(arguments), []
            for function, count in self._calls:
                at = [next(rest) for _ in range(count)]
                row += [*at, *steam.tangent(function, *at)]
            rows.append(row)
        return np.hstack([points, rows])

    def linearise(self, point: Floats) -> tuple[Floats, list[Row]] | None:
        """Return the point with the leaks that would close each balance, and the tangents there.

        Outside the equations' domain there are none.
        """
        numbers = self._both(self._with_tangents(point[None, : self._count])[0]).full().ravel()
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
        given = np.ones((padded, self._both.size1_in(0)))
        if count:
            given[:count] = self._with_tangents(points.T)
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
        tangents = self._with_tangents(start[None, :count])[0, count:]
        found = self._ipopt(
            x0=start[:count],
            p=np.concatenate([readings[:count], 1 / sigmas[:count], tangents]),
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
            "p": casadi.vertcat(readings, weights, self._tangents),
            "f": casadi.sumsqr((self._symbols - readings) * weights),
            "g": casadi.densify(self._sides),
        }
        options = {
            "ipopt": {"print_level": 0, "sb": "yes", "max_iter": MOST_ITERATIONS},
            **dict.fromkeys(("print_time", "show_eval_warnings", "calc_lam_p"), False),
            **dict.fromkeys(("error_on_fail", "inputs_check"), False),
        }
        return casadi.nlpsol("search", "ipopt", problem, options)
