"""What multiple shooting samples on a mesh, and what each sample depends on."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from symlmm import formulas
from symlmm.ode.engine.marks import switches_of_limits
from symlmm.ode.engine.mesh import Mesh
from symlmm.ode.engine.shooting.pieces import Samples
from symlmm.ode.statement.problem import StatedProblem
from symlmm.types import Array, Mask

BESIDE = 1e-9  # of the horizon


class Series(NamedTuple):
    output: ArrayLike
    times: ArrayLike
    wanted: ArrayLike = 0
    weights: ArrayLike = 0  # in the misfit
    constraint: ArrayLike = -1  # after the problem's own come the links of the phases' ends
    is_equation: ArrayLike = False
    is_early: ArrayLike = False  # whether at a knot the earlier piece owns it


def limited_times(problem: StatedProblem, mesh: Mesh, cuts: Array) -> Array:
    """The nodes and the `cuts`, where a state may peak; and beside those, if anything may jump."""
    assert mesh.nodes is not None
    basis, knots, nodes = mesh.basis, mesh.basis.knots, mesh.nodes
    jumps = [basis.breaks]
    if mesh.phases:
        jumps.append(mesh.phases.ends[1:-1])
    elif problem.events or switches_of_limits(problem):
        jumps.append(cuts)
    if not len(cuts) + len(before := np.concatenate(jumps) - BESIDE):
        return nodes
    at_knots = (
        abs(cuts - knots[np.interp(cuts, knots, range(len(knots))).round().astype(int)]) < 1e-12
    )
    times = np.concatenate(
        [before, cuts + BESIDE if switches_of_limits(problem) else cuts[~at_knots]]
    )
    times = np.union1d(nodes, times[(times > 0) & (times < 1)])
    return times[np.isin(times, nodes) | (np.diff(times, prepend=-1) > 1e-12)]


def series_of(problem: StatedProblem, mesh: Mesh, nodes: Array) -> Iterator[Series]:
    assert mesh.nodes is not None
    end, basis = np.ones(1), mesh.basis
    yield Series(0, end)
    for m in problem.measurements:
        yield Series(problem.measured[m.expression], problem.shares(m.times), m.values, m.weights)
    is_between = basis.knots[basis.knots.searchsorted(nodes)] != nodes
    is_plain = is_between if nodes is mesh.nodes else is_between & np.isin(nodes, mesh.nodes)
    for k, constraint in enumerate(problem.constraints):
        is_held = ~is_plain | (mesh.tight is None or k in mesh.tight)
        times = nodes[is_held]
        if constraint.is_terminal:
            times = end
        elif constraint.is_equation:  # the controls have no freedom to meet it more often
            times = basis.knots if basis.polynomials.shape[1] > 1 else basis.knots[:-1]
            times = np.append(times, basis.breaks - BESIDE)
        elif constraint.state is not None:  # at later knots it bounds the variables
            times = nodes[(is_between & is_held) | (nodes == 0)]
        output = 1 + len(problem.measured) + k
        yield Series(output, times, constraint=k, is_equation=constraint.is_equation)
    if phases := mesh.phases:
        numbers = len(problem.constraints) + 2 * np.arange(len(phases.links))
        ends, links, values = phases.ends[1:], phases.links, phases.values
        yield Series(links, ends, values, 0, numbers, True, True)
        yield Series(links[:-1], ends[:-1], values[:-1], 0, numbers[:-1] + 1, True)


@lru_cache(maxsize=16)
def _held(problem: StatedProblem, width: int, at_start: bool) -> Mask:
    """[output, direction]: what its formula holds. The last row is that of a phase's link."""
    controls = (u for u in problem.controls for _ in range(width))
    keys = [*problem.states, *controls, *problem.free, *(problem.clock or ())[:2]]
    rows = []
    for output in problem.outputs:
        used = problem.variables(output)
        behind = [problem.initial[x] for x in problem.states if x in used and at_start]
        is_timed = problem.time in used or not used.isdisjoint(problem.control_rates)
        used = used.union(*map(formulas.used, behind + [problem.horizon] * is_timed))
        rows.append([key in used for key in keys])
    return np.array([*rows, [key in problem.parameters for key in keys]])


@lru_cache(maxsize=16)
def _rated(problem: StatedProblem, width: int) -> Mask:
    """[output, coefficient of a piece]: whether it holds that control's rate."""
    rows = (
        {problem.control_rates.get(key) for key in problem.variables(o)} for o in problem.outputs
    )
    return np.array(
        [[u in row for u in problem.controls for _ in range(width)] for row in (*rows, ())], bool
    )


def dependence(problem: StatedProblem, mesh: Mesh, samples: Samples, starts_cut: bool) -> Mask:
    """[sample, direction]. At a knot a sample sees only what its formula holds."""
    basis, owners, states = mesh.basis, samples.owners, len(problem.states)
    width, outputs = basis.polynomials.shape[1], np.minimum(samples.outputs, len(problem.outputs))
    held, first = (_held(problem, width, at_start)[outputs] for at_start in (False, True))
    found = np.where((owners == 0)[:, None], first, held)
    at_knots = np.vstack([basis.polynomials[:, :, 0], basis.polynomials[-1].sum(axis=1)])
    controls = slice(states, states + width * len(problem.controls))
    found[:, controls] &= np.tile(abs(at_knots[owners]) > 1e-12, len(problem.controls))
    found[:, controls] |= _rated(problem, width)[outputs]
    is_within = (samples.times > basis.knots[owners]) | (starts_cut & (owners == 0))
    return found | (is_within & (outputs < len(problem.outputs)))[:, None]
