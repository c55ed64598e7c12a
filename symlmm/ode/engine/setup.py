"""A problem on a mesh: all that the kernel's struct and its vector of inputs are filled from."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from symlmm.arguments import BySymbol
from symlmm.data.measurement import Measurement
from symlmm.ode.engine.marks import marks_between, marks_of, tables_of
from symlmm.ode.engine.mesh import Mesh, merged
from symlmm.ode.statement.problem import StatedProblem
from symlmm.schemes.scheme import Scheme
from symlmm.types import Array, Indices, Numbers

Field: TypeAlias = float | tuple[float, ...] | Array | Indices | None


@dataclass(frozen=True, kw_only=True)
class Setup:
    """The inputs hold each control's coefficients, the free parameters, and the fixed ones."""

    problem: StatedProblem
    scheme: Scheme
    mesh: Mesh
    history: Array | None = None
    adjoint_history: Array | None = None
    with_constraints: bool = False  # whether they are sampled too, after the measurements
    traced: bool = False  # whether all of those are sampled at the nodes instead
    experiment: int | None = None  # whose measurements count, if the problem has experiments
    stage: Literal["before", "after"] | None = None  # of an experiment, if this run settles
    max_switches: int = 0
    wants_tangents: bool = False  # in a sweep of their own, even without measurements
    has_derivatives: bool = False  # whether the kernel has those, Hessians and shooting
    is_for_shooting: bool = False  # and whether it will serve nothing else

    @property
    def sweeps_tangents(self) -> bool:
        return self.wants_tangents or self.has_derivatives or bool(self.problem.measurements)

    @property
    def locates_jumps(self) -> bool:
        """Those that the state sets off. Second derivatives and histories cannot follow them."""
        return not (self.has_derivatives or self.has_history)

    @property
    def each(self) -> list["Setup"]:
        """For each run, with its own measurements."""
        numbers = range(len(self.problem.experiments))
        return [replace(self, experiment=k) for k in numbers] or [self]

    @property
    def place(self) -> str:
        """How a message about this run begins."""
        if self.stage:
            own = "the horizon" if self.experiment is None else f"experiment {self.experiment}"
            return f"On the way to the steady state {self.stage} {own}: "
        return "" if self.experiment is None else f"In experiment {self.experiment}: "

    @cached_property
    def inherited(self) -> Array:
        """[experiment, state]: 1 where it starts from a steady state, and else NaN."""
        problem = self.problem
        rows = (
            [each.equilibrate is not None and x not in each.initial for x in problem.states]
            for each in problem.experiments
        )
        return np.where([*rows], 1.0, np.nan)

    @property
    def has_history(self) -> bool:
        return self.history is not None or self.adjoint_history is not None

    @property
    def control_count(self) -> int:
        return len(self.problem.controls) * self.mesh.basis.size

    @property
    def free_count(self) -> int:
        return self.control_count + len(self.problem.free)

    @property
    def input_count(self) -> int:
        return self.control_count + len(self.problem.parameters)

    def by_symbol(self, vector: Array) -> BySymbol[Numbers]:
        """A vector without the fixed parameters gives a dict without them."""
        rows = vector[: self.control_count].reshape(-1, self.mesh.basis.size).copy()
        values = BySymbol[Numbers](zip(self.problem.controls, rows, strict=True))
        values.update(
            zip(self.problem.parameters, vector[self.control_count :].tolist(), strict=False)
        )
        for key in self.problem.hidden:
            values.pop(key, None)
        return values

    def limits(self) -> Array:
        """The lower and the upper bound of each input that may change, as two rows."""
        problem = self.problem
        pairs = [
            problem.bounds.get(key, (-np.inf, np.inf)) for key in (*problem.controls, *problem.free)
        ]
        sizes = [self.mesh.basis.size] * len(problem.controls) + [1] * len(problem.free)
        return np.repeat(np.reshape(pairs, (-1, 2)), np.array(sizes, dtype=int), axis=0).T

    @property
    def has_cost(self) -> bool:
        problem = self.problem
        return bool(problem.measurements) or (problem.running_cost, problem.terminal_cost) != (0, 0)

    def fields(self) -> dict[str, Field]:
        output, time, value, weight, sigma, is_pointed = self.samples()
        return self.mesh_fields() | {
            "samples": len(time),
            "sample_output": output.astype(int),
            "sample_sigma": sigma.astype(int),
            "sample_time": time,
            "sample_is_pointed": is_pointed.astype(int),
            "sample_value": value,
            "sample_weight": weight,
            "history": self.history,
            "adjoint_history": self.adjoint_history,
        }

    def mesh_fields(self) -> dict[str, Field]:
        mesh, basis = self.mesh, self.mesh.basis
        marks = marks_between(mesh.phases) if self.problem.clock else marks_of(self.problem)
        required = mesh.required_nodes
        if required is not None and len(marks.landmarks) and not self.stage:
            shares = marks.landmarks / float(self.problem.horizon)
            required = merged(required, shares[(shares > 0) & (shares < 1)])
        return {
            "steps": 0 if mesh.nodes is None else len(mesh.nodes) - 1,
            "capacity": mesh.capacity,
            "controls_gradient": int(mesh.nodes is None),
            "max_switches": self.max_switches,
            "frozen_count": 0 if mesh.frozen_starts is None else len(mesh.frozen_starts) - 1,
            "frozen_starts": mesh.frozen_starts,
            "nodes": mesh.nodes,
            "rtol": mesh.tolerances.rtol,
            "atol": mesh.tolerances.atol,
            "longest_step": mesh.tolerances.longest_step,
            "required_count": 0 if required is None else len(required),
            "required_nodes": required,
            "orders": mesh.orders,
            "marks": 0 if self.stage else len(marks.times),
            "settles": int(self.stage is not None),
            "mark_time": marks.times,
            "mark_formula": marks.formula,
            "mark_event": marks.event,
            "tables": tables_of(self.problem) if self.problem.tables else None,
            "pieces": len(basis.first),
            "coefficients": basis.size,
            "knots": basis.knots,
            "polynomials": basis.polynomials,
            "first": basis.first,
            "restarts": int(mesh.restarts),
            "is_explicit": int(mesh.is_explicit and mesh.nodes is not None),
        }

    @property
    def measurements(self) -> tuple[Measurement, ...]:
        if self.stage == "before":
            return ()
        if self.experiment is None:
            return () if self.problem.experiments else self.problem.measurements
        return self.problem.experiments[self.experiment].measurements

    def samples(self) -> Array:
        """Rows of their outputs, times, values, weights, the samples that hold their sigmas, and
        whether their noise is Laplace's.

        The measurements come first, then those sigmas, and then any constraints.
        """
        problem, nodes = self.problem, np.empty(0) if self.mesh.nodes is None else self.mesh.nodes
        series: list[tuple[ArrayLike, ...]] = []
        if self.traced:
            series = [(number, nodes, 0, 0, -1, 0) for number in range(1, len(problem.outputs))]
        else:
            own = [(m, np.isinf(m.times) == (self.stage == "after")) for m in self.measurements]
            count = sum(int(is_own.sum()) for _, is_own in own)
            sigmas: list[tuple[ArrayLike, ...]] = []
            for m, is_own in own:
                shares = problem.shares(m.times[is_own])
                partners = np.full(len(shares), -1)
                if (sigma := m._estimated_sigma) is not None:
                    partners, count = count + np.arange(len(shares)), count + len(shares)
                    sigmas.append((problem.measured[sigma], shares, 0, 0, -1, 0))
                data = m.values[is_own], m.weights[is_own], partners, m.noise == "laplace"
                series.append((problem.measured[m.expression], shares, *data))
            series += sigmas
            for k in range(len(problem.constraints) * self.with_constraints):
                times = np.ones(1) if k < problem.terminal_count else nodes
                series.append((1 + len(problem.measured) + k, times, 0, 0, -1, 0))
        return np.hstack([np.empty((6, 0)), *(np.broadcast_arrays(*part) for part in series)])
