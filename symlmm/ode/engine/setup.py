"""A problem on a mesh: all that the kernel's struct and its vector of inputs are filled from."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from symlmm.arguments import BySymbol
from symlmm.ode.engine.mesh import Mesh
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
    max_switches: int = 0
    has_derivatives: bool = False  # whether the kernel has tangents, Hessians and shooting
    is_for_shooting: bool = False  # and whether it will serve nothing else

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
        mesh, basis = self.mesh, self.mesh.basis
        output, time, value, weight = self.samples()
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
            "required_count": 0 if mesh.required_nodes is None else len(mesh.required_nodes),
            "required_nodes": mesh.required_nodes,
            "pieces": len(basis.first),
            "coefficients": basis.size,
            "knots": basis.knots,
            "polynomials": basis.polynomials,
            "first": basis.first,
            "restarts": int(mesh.restarts),
            "samples": len(time),
            "sample_output": output.astype(int),
            "sample_time": time,
            "sample_value": value,
            "sample_weight": weight,
            "history": self.history,
            "adjoint_history": self.adjoint_history,
        }

    def samples(self) -> Array:
        """Rows of their outputs, times, values and weights."""
        problem = self.problem
        nodes = np.empty(0) if self.mesh.nodes is None else self.mesh.nodes
        series: list[tuple[ArrayLike, ArrayLike, ArrayLike]] = [
            (nodes, 0, 0) if self.traced else (problem.shares(m.times), m.values, m.weights)
            for m in problem.measurements
        ]
        if self.with_constraints:
            terminal = len(problem.terminal_constraints)
            series += [
                ([1.0] if k < terminal and not self.traced else nodes, 0, 0)
                for k in range(len(problem.constraints))
            ]
        columns = [
            np.broadcast_arrays(number, *part) for number, part in enumerate(series, start=1)
        ]
        return np.hstack([np.empty((4, 0)), *columns])
