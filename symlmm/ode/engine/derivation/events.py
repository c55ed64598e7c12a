"""An event as a step, whose residual sets the new states, and its Lagrangian's derivatives."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import sympy as sp

from symlmm.codegen.expressions import symbols
from symlmm.ode.engine.derivation.lowered import LoweredProblem, Statements, weighted_sum
from symlmm.ode.engine.derivation.switches import TIME
from symlmm.ode.statement.problem import StatedProblem


@dataclass(frozen=True, kw_only=True)
class EventFormulas:
    settings: list[tuple[int, int, int]]  # each one's event, state and output
    pullback: Statements  # for the states that it sets or reads, the inputs, and the time


def event_formulas(
    problem: StatedProblem, model: LoweredProblem, values: Sequence[sp.Expr]
) -> Iterator[EventFormulas]:
    """`values` holds the settings of all events, which follow the other outputs."""
    numbered = enumerate(zip(problem.settings, values, strict=True), start=len(problem.outputs))
    place = {x: k for k, x in enumerate(problem.states)}
    multipliers = symbols("q[{}]", len(model.y))
    for number, event in enumerate(problem.events):
        own = {place[x]: next(numbered) for x in event.set}
        read = problem.variables(sp.Tuple(*(stated for _, (stated, _) in own.values())))
        new = {place[x]: model.y[place[x]] for x in problem.states if x in read}
        new |= {k: value for k, (_, (_, value)) in own.items()}
        term = weighted_sum([multipliers[k] for k in new], [*new.values()])
        slopes = model.gradient(term, [*(model.y[k] for k in new), TIME])
        places = [*(f"by_y[{k}] =" for k in new), "by_time ="]
        yield EventFormulas(
            settings=[(number, k, output) for k, (output, _) in own.items()],
            pullback=[
                *zip(places, slopes, strict=True),
                *model.additions(term, by_u=model.u, by_p=model.varying),
            ],
        )
