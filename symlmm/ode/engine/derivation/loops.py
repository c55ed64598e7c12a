"""A repeated term and its derivatives, which are taken once and then looped over."""

from dataclasses import dataclass

import sympy as sp

from symlmm.ode.engine.derivation.lowered import (
    LoweredProblem,
    Statements,
    slot_names,
    weighted_sum,
)
from symlmm.ode.engine.derivation.switches import TIME
from symlmm.ode.statement.problem import StatedProblem


@dataclass(frozen=True, kw_only=True)
class Loop:
    """A row of `numbers` is `at`: the rate, the slots, and each state slot's Jacobian entry."""

    numbers: list[list[int]]
    flat_factors: list[float]
    rate: sp.Expr
    jacobian: Statements
    pullback: Statements
    drift: sp.Expr
    forcing: sp.Expr


def loops_of(
    problem: StatedProblem, model: LoweredProblem, entries: dict[tuple[int, int], int], is_cut: bool
) -> list[Loop]:
    """`entries` numbers the Jacobian's nonzeros, and gains those that only the loops have."""
    found = []
    for shape, rate in zip(problem.shapes, model.looped, strict=False):
        slots = list(slot_names(problem, shape).values())
        states = [k for k, key in enumerate(shape.slots) if key in problem.dynamics]
        term = weighted_sum([sp.Symbol("q[at[0]]")], [rate])
        by = sorted(rate.free_symbols & {*slots, *model.u, *model.varying}, key=str)
        slopes = zip(by, model.gradient(term, by), strict=True)
        others = [x for k, x in enumerate(slots) if k not in states]
        found.append(
            Loop(
                numbers=[
                    [row, *own, *(entries.setdefault((row, own[k]), len(entries)) for k in states)]
                    for row, own in zip(shape.rows, shape.members, strict=True)
                ],
                flat_factors=[number for own in shape.factors for number in own],
                rate=rate,
                jacobian=[
                    (f"entries[at[{place}]] +=", model.derivative(rate, slots[k]))
                    for place, k in enumerate(states, start=1 + len(slots))
                ],
                pullback=[(f"by_{x} +=", d) for x, d in slopes],
                drift=model.derivative(term, TIME),
                forcing=model.changes([rate], is_cut, others)[0],
            )
        )
    return found
