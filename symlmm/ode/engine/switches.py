"""Times that error control must not step over: it sees a pulse only if a node falls inside it."""

from collections.abc import Callable
from itertools import combinations

import numpy as np
import sympy as sp

from symlmm.formulas import used
from symlmm.ode.statement.problem import StatedProblem
from symlmm.types import Array

_SAMPLES = 100_001
_SAME_TIME = 1e-9


def between_switches(problem: StatedProblem) -> Array:
    """The middle between each two times at which a formula switches, as fractions of the horizon.

    Parameters count with their default values.
    """
    defaults = {key: sp.Float(value) for key, value in problem.parameters.items()}
    s, horizon = sp.Dummy(), problem.horizon.xreplace(defaults)
    found = [np.empty(0)]
    for distance in _distances([*problem.dynamics.values(), problem.running_cost]):
        if used(distance) - defaults.keys() == {problem.time}:
            in_time = distance.xreplace(defaults | {problem.time: horizon * s})
            found.append(_sign_changes(sp.lambdify(s, in_time)))
    switches = np.unique(np.concatenate(found))
    apart = np.diff(switches) > _SAME_TIME * switches[1:]
    return ((switches[:-1] + switches[1:]) / 2)[apart]


def _distances(formulas: list[sp.Expr]) -> set[sp.Expr]:
    """For each switch, an expression that changes sign on it."""
    whole = sp.Tuple(*formulas)
    relations = {node.lhs - node.rhs for node in whole.atoms(sp.Rel)}
    steps = {node.args[0] for node in whole.atoms(sp.Heaviside, sp.sign, sp.Abs)}
    kinks = {a - b for node in whole.atoms(sp.Max, sp.Min) for a, b in combinations(node.args, 2)}
    return relations | steps | kinks


def _sign_changes(function: Callable[[Array], Array]) -> Array:
    """By linear interpolation, which is exact for the usual t < 10."""
    s = np.linspace(0, 1, _SAMPLES)
    with np.errstate(all="ignore"):
        values = np.real(function(s)) + 0 * s
        (k,) = np.nonzero(np.sign(values[:-1]) != np.sign(values[1:]))
        roots = s[k] + (s[k + 1] - s[k]) * values[k] / (values[k] - values[k + 1])
    return roots[np.isfinite(roots)]


def merged(knots: Array, others: Array) -> Array:
    """All the knots, and those of the other times that are not next to one, or to each other."""
    times = np.union1d(knots, others)
    gaps = np.diff(times, prepend=-1, append=2) > _SAME_TIME * np.append(times, 1)
    is_knot = np.isin(times, knots)
    before_knot = np.append(is_knot[1:], False)
    return times[is_knot | (gaps[:-1] & (gaps[1:] | ~before_knot))]
