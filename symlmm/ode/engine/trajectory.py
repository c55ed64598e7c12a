"""A run as far as it got, on which the user's formulas can be worked out."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy as sp

from symlmm.codegen.expressions import Names, lower
from symlmm.codegen.numeric import evaluate
from symlmm.ode.engine.derivation.lowered import LoweredProblem
from symlmm.ode.engine.derivation.switches import TIME
from symlmm.ode.statement.implicit import solved
from symlmm.ode.statement.problem import StatedProblem
from symlmm.types import Array, Mask, Numbers, Variable

LAST_NODES = 50


@dataclass(frozen=True, kw_only=True)
class Trajectory:
    """As far as a run got. States and controls have a column a node."""

    problem: StatedProblem
    nodes: Array
    states: Array
    controls: Array
    parameters: Array
    horizon: float
    guesses: Array  # of the implicit unknowns, in the kernel's order
    piled: int  # the event, if one has
    stage: str | None  # if it settles

    @cached_property
    def lowered(self) -> LoweredProblem:
        return LoweredProblem(self.problem)

    @cached_property
    def names(self) -> Names:
        return self.lowered.names | {part: part for part in self.problem.parts.named}

    @cached_property
    def _values(self) -> dict[sp.Symbol, Array | float]:
        model = self.lowered
        symbols = (*model.y, *model.u, *model.p, model.horizon, TIME)
        numbers = (*self.states, *self.controls, *self.parameters, self.horizon, self.nodes)
        values = dict(zip(symbols, numbers, strict=True))
        values |= {model.names[z]: found for z, found in self.solution[0].items()}
        for name, part in self.problem.parts.named.items():
            values[name] = evaluate(lower(part, self.names), values)
        return values

    @cached_property
    def known(self) -> dict[Variable, Numbers]:
        """By the user's symbols."""
        problem, count = self.problem, len(self.problem.controls)
        keys = (*problem.states, *problem.controls, *problem.control_rates, *problem.parameters)
        rates = self.controls[count:] / self.horizon
        numbers = (*self.states, *self.controls[:count], *rates, *self.parameters)
        time = problem.start + self.nodes * self.horizon
        return dict(zip(keys, numbers, strict=True)) | {problem.time: time}

    @cached_property
    def solution(self) -> tuple[dict[Variable, Array], Array]:
        """The implicit unknowns, and the Jacobians of their equations."""
        if not self.lowered.implicit:
            return {}, np.empty(0)
        guesses = dict(zip(self.lowered.implicit.unknowns, self.guesses, strict=True))
        return solved(self.problem.implicit, self.problem.parts, self.known | guesses)

    def value(self, lowered: sp.Expr) -> Array:
        return evaluate(lowered, self._values) + 0 * self.nodes

    def time(self, node: int) -> str:
        """With six digits of its distance from the start."""
        elapsed, start = self.nodes[node] * self.horizon, self.problem.start
        return f"{start + float(f'{elapsed:.6g}'):.15g}" if start else f"{elapsed:.6g}"

    def of(self, formula: sp.Expr) -> Array:
        return self.value(lower(formula, self.names))

    def at(self, columns: Mask | list[int] | slice) -> "Trajectory":
        rows = (each[:, columns] for each in (self.states, self.controls, self.guesses))
        return self._with(self.nodes[columns], *rows)

    def continued(self) -> "Trajectory":
        """From the last node, ever further along the slope there, up to a few of the last steps."""
        last = self.at([-1])
        step = np.diff(self.nodes[-LAST_NODES:]).max(initial=0) or 1e-2
        lengths = np.append(0, np.geomspace(1e-9, 4, 60)) * step
        rates = np.nan_to_num([last.of(rate) for rate in self.problem.reduced])
        states = last.states + rates * self.horizon * lengths
        held = (each + 0 * lengths for each in (last.controls, last.guesses))
        return self._with(np.minimum(last.nodes + lengths, 1), states, *held)

    def _with(self, nodes: Array, states: Array, controls: Array, guesses: Array) -> "Trajectory":
        other = replace(self, nodes=nodes, states=states, controls=controls, guesses=guesses)
        vars(other)["lowered"] = self.lowered
        return other
