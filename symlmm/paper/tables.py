"""Tables 1 to 3: the order of each adjoint on scalar ODEs. docs/paper.md explains the set-ups."""

from collections.abc import Callable, Sequence

import numpy as np
import sympy as sp

import symlmm
from symlmm.paper.section import Section, TextTable, published
from symlmm.types import Array, Formula

_y, _u, _t = sp.symbols("y u t")
_SHORT_HORIZON, _LONG_HORIZON = 0.8, 1.5

Errors = Callable[[str, int], Sequence[float]]


def _adjoint_errors(jacobian: Formula, exact: Callable[[Array], Array]) -> Errors:
    """h times the largest error of each adjoint of y' = jacobian · y, as the paper prints it."""
    problem = symlmm.ControlProblem({_y: jacobian * _y}, {_y: 0}, _LONG_HORIZON, time=_t)

    def errors(scheme: str, steps: int) -> list[float]:
        solver = problem.compile(scheme, steps=steps, history={_y: 0}, adjoint_history={_y: exact})
        discrete, continuous = solver.gradient(), solver.gradient(adjoint="continuous")
        costates = float(sum(solver.scheme.b)) * discrete.multipliers[_y], continuous.costate[_y]
        return [float(discrete.t[1] * abs(p - exact(discrete.t)).max()) for p in costates]

    return errors


def riccati() -> symlmm.ControlProblem:
    """The third table's problem. Without control, y = 1/(1 − t) meets the target."""
    return symlmm.ControlProblem(
        {_y: _y**2 + _u},
        {_y: 1},
        _SHORT_HORIZON,
        controls=[_u],
        running_cost=_u**2 / 2,
        terminal_cost=(_y - 5) ** 2 / 2,
    )


def _riccati_errors(scheme: str, steps: int) -> list[float]:
    def exact(t: Array) -> Array:
        return 1 / (1 - t)

    constant = symlmm.Spline(intervals=1, degree=0)
    solver = riccati().compile(scheme, steps=steps, controls=constant, history={_y: exact})
    run, adjoint = solver.simulate({_u: 0}), solver.gradient({_u: 0})
    return [float(abs(run[_y] - exact(run.t)).max()), float(abs(adjoint.multipliers[_y]).max())]


def _experiment(
    name: str, title: str, notes: list[str], errors: Errors, factors_of_h: int
) -> Section:
    tables, values = [], {}
    for scheme, printed in published(name).items():
        sizes, columns = printed["N"], [key for key in printed if key != "N"]
        steps = np.array([20, *sizes]) // 2 - 1  # the paper's first rate compares with N = 20
        ours = np.array([errors(scheme, int(count)) for count in steps]).T
        values[scheme] = {"N": sizes} | dict(zip(columns, ours[:, 1:].tolist(), strict=True))
        header, cells = ["N"], [list(map(str, sizes))]
        for column, found in zip(columns, ours, strict=True):
            rates = -np.diff(np.log2(found))
            orders = rates / np.diff(np.log2(steps)) - factors_of_h
            header += [column, "paper", "rate", "true order"]
            cells += [[f"{value:.5e}" for value in part] for part in (found[1:], printed[column])]
            cells += [[f"{value:.2f}" for value in part] for part in (rates, orders)]
        tables.append(
            TextTable(scheme.upper(), header, [list(row) for row in zip(*cells, strict=True)])
        )
    return Section(title, notes, tables, values=values)


_SCALED_ERRORS = [
    "Each entry is h times the largest error, so the rate that the paper prints, log2 of the",
    "ratio of two entries, is one above the true order. Entries near 1e-15 are round-off.",
]


def table1() -> Section:
    errors = _adjoint_errors(1, lambda t: np.exp(_LONG_HORIZON - t))
    return _experiment(
        "table1", "Table 1: with f_y = 1 both adjoints keep the order", _SCALED_ERRORS, errors, 1
    )


def table2() -> Section:
    errors = _adjoint_errors(_t**2, lambda t: np.exp((_LONG_HORIZON**3 - t**3) / 3))
    title = "Table 2: with f_y = t^2 the multipliers of Adams schemes fall to order 1"
    return _experiment("table2", title, _SCALED_ERRORS, errors, 1)


def table3() -> Section:
    notes = [
        "y' = y^2 + u at u = 0, from the exact history. The columns are the largest error of the",
        "state and the largest raw multiplier, whose exact value is 0.",
    ]
    return _experiment(
        "table3", "Table 3: the state and the multipliers under BDF", notes, _riccati_errors, 0
    )
