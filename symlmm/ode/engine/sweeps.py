"""The compiled sweeps on one mesh."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from symlmm.errors import InputError, IntegrationError
from symlmm.native import machine
from symlmm.native.calls import Pool, allocate, call_interruptibly
from symlmm.native.library import Library, load
from symlmm.native.waiting import deriving
from symlmm.ode.engine.derivation.source import generate
from symlmm.ode.engine.derivation.triggers import located_jumps
from symlmm.ode.engine.kernel import NAME, Functions
from symlmm.ode.engine.mesh import controlled_in_place_of, evened
from symlmm.ode.engine.session import Session, new_problem, room_for_switches
from symlmm.ode.engine.setup import Setup
from symlmm.optimize.conditions import Conditions
from symlmm.optimize.fitting.priors import Priors
from symlmm.schemes.families import bdf
from symlmm.types import Array

_CROSSINGS = 1000  # the first room for the cuts that triggers make


def _has_triggers(setup: Setup) -> bool:
    return bool(setup.problem.levels or (setup.locates_jumps and located_jumps(setup.problem)))


class Sweeps:
    """Lends out sessions. `step_work` is a rough count of the operations in a step."""

    def __init__(self, library: Library[Functions], setup: Setup, step_work: float) -> None:
        if not setup.max_switches:
            defaults = np.array(list(setup.problem.parameters.values()))
            problem, _referenced = new_problem(library, setup)
            room = room_for_switches(library.lib, problem, defaults)
            setup = replace(setup, max_switches=room + _CROSSINGS * _has_triggers(setup))
        self.library, self.setup, self.step_work = library, setup, step_work
        self._size = library.lib.ode_workspace_size(new_problem(library, setup)[0])
        machine.require_memory(8 * self._size, "This many steps need", "Lower steps or max_steps.")
        self._sessions = Pool[Session]()

    def changed(self, setup: Setup) -> "Sweeps":
        return Sweeps(self.library, setup, self.step_work)

    @cached_property
    def each(self) -> list["Sweeps"]:
        """For each run."""
        return [self if own is self.setup else self.changed(own) for own in self.setup.each]

    @cached_property
    def settling(self) -> list["Sweeps"]:
        """For each run to a steady state: those before the experiments, and then those after."""
        setup, plan = self.setup, self.setup.problem.settling
        if not plan:
            return []
        sweeps, mesh = self, setup.mesh
        if mesh.nodes is not None:
            mesh = controlled_in_place_of(mesh, bdf(4), len(setup.problem.states))
            sweeps = Sweeps.compiled(replace(setup, scheme=bdf(4), mesh=mesh))
        tolerances = replace(mesh.tolerances, longest_step=1.0)
        mesh = replace(mesh, tolerances=tolerances, required_nodes=mesh.basis.knots, shown=None)
        setup, numbers = replace(sweeps.setup, mesh=mesh), [own.experiment for own in setup.each]
        before = (
            replace(setup, stage="before", experiment=[*plan.source].index(k))
            for k in range(len(plan.before))
        )
        after = (replace(setup, stage="after", experiment=numbers[k]) for k in plan.after)
        return [*map(sweeps.changed, (*before, *after))]

    @cached_property
    def priors(self) -> Priors:
        problem = self.setup.problem
        return Priors(problem.priors, [*problem.parameters], problem.bounds)

    @cached_property
    def conditions(self) -> Conditions:
        problem = self.setup.problem
        return Conditions(problem.parameters, problem.overrides, self.setup.control_count)

    @classmethod
    def compiled(cls, setup: Setup) -> "Sweeps":
        with deriving():
            code, step_work = generate(setup, NAME)
        return cls(load(code), setup, step_work)

    @cached_property
    def with_tangents(self) -> "Sweeps":
        """The same, from a larger kernel that is built only when it is asked for."""
        self._refuse_histories()
        if self.setup.sweeps_tangents:
            return self
        return Sweeps.compiled(replace(self.setup, wants_tangents=True))

    @cached_property
    def with_derivatives(self) -> "Sweeps":
        """And from the largest, which has Hessians and shooting too."""
        self._refuse_histories()
        return Sweeps.compiled(replace(self.setup, has_derivatives=True))

    def _refuse_histories(self) -> None:
        if self.setup.has_history:
            raise InputError("Sensitivities, Hessians and Newton's method cannot take a history.")

    def frozen(
        self, inputs: Array, with_constraints: bool = False, start: Array | None = None
    ) -> "Sweeps":
        """The sweeps on the grid that these inputs get, which then moves only with switches."""
        mesh = self.setup.mesh
        if mesh.nodes is None:
            with self.borrow() as session:
                session.forward(inputs, True, start)
                if _has_triggers(self.setup):  # crossings come and go, so no node is tied to one
                    mesh = replace(mesh, nodes=evened(session.nodes()))
                else:
                    orders = session.orders() if mesh.chooses_order else None
                    starts = session.segment_starts()
                    mesh = replace(mesh, nodes=session.nodes(), frozen_starts=starts, orders=orders)
        return self.changed(replace(self.setup, mesh=mesh, with_constraints=with_constraints))

    def borrow(self) -> Session:
        """A session that no one else has, until a `with` block on it ends."""
        idle = self._sessions.take()
        return idle or Session(self.library, self.setup, self.step_work, self._sessions)

    def horizon(self, parameters: Array) -> float:
        return self.library.lib.ode_horizon(parameters.tolist())

    def batch(self, inputs: Array, threads: int) -> tuple[Array, Array]:
        """The cost and gradient of each row."""
        ffi, (problem, _referenced) = self.library.ffi, new_problem(self.library, self.setup)
        threads = max(min(threads, len(inputs), machine.memory() // (16 * self._size)), 1)
        costs, gradients = np.empty(len(inputs)), np.empty(inputs.shape)
        statuses = np.empty(len(inputs), dtype=np.intc)
        pointers = [
            ffi.from_buffer("double[]", a)
            for a in (inputs, costs, gradients, allocate(threads * self._size))
        ]
        pointers.insert(3, ffi.from_buffer("int[]", statuses))
        call = partial(
            self.library.lib.ode_value_and_gradient, problem, len(inputs), threads, *pointers
        )
        problem.unwanted = unwanted = self.setup.input_count - self.setup.free_count
        call_interruptibly(call, problem)
        for row in np.flatnonzero(statuses):  # on its own, it gets more room or an explanation
            try:
                with self.borrow() as session:
                    costs[row] = session.forward(inputs[row], controls_gradient=True)
                    gradients[row] = session.backward(unwanted=unwanted)
            except IntegrationError as error:
                raise IntegrationError(f"In row {row} of the batch: {error}") from None
        return costs, gradients
