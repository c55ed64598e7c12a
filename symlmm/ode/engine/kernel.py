"""templates/ode/header.h.j2, as Python sees it."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Protocol

from symlmm.native.handles import Pointer

NAME = "ode"


class Status(IntEnum):
    OK = 0
    STOPPED = 1
    NOT_FINITE = 2
    NEWTON_FAILED = 3
    BAD_HORIZON = 4
    STEP_COLLAPSED = 5
    TOO_MANY_STEPS = 6
    TOO_MANY_SWITCHES = 7
    SWITCH_NEAR_HISTORY = 8
    PILED_UP = 9
    BAD_TIME = 10
    UNSTEADY = 11


class Task(IntEnum):
    """What a round of shooting computes. Each needs those before it."""

    VALUES = 0
    JACOBIANS = 1
    HESSIANS = 2
    TRACES = 3  # needs only the values


class Result(IntEnum):
    """What the program of multiple shooting is asked for."""

    COST = 0
    ROWS = 1
    GRADIENT = 2
    JACOBIAN = 3
    HESSIAN = 4
    WEIGHTS = 5


class ProblemStruct(Protocol):
    stop: int
    controls_gradient: int
    max_switches: int
    unwanted: int
    start: Pointer
    start_tangents: Pointer
    samples: int
    sample_output: Sequence[int]
    sample_time: Sequence[float]


class RunStruct(Protocol):
    steps: int
    horizon: float
    cost: float
    error: float
    doubtful: int
    buried: int
    loose: int
    piled: int
    is_whole: int
    guesses: Pointer
    atol: Pointer
    segments: int
    segment_starts: Pointer
    orders: Pointer
    nodes: Pointer
    states: Pointer
    samples: Pointer
    multipliers: Pointer


class ShootingStruct(Protocol):
    is_chained: int
    first_traced: Pointer
    trace_times: Pointer
    trace: Pointer


class ProgramStruct(Protocol):
    problem: ProblemStruct
    shooting: ShootingStruct
    work: Pointer
    done: int
    failed_task: int
    evaluations: int


class Functions(Protocol):
    def ode_workspace_size(self, problem: ProblemStruct, /) -> int: ...
    def ode_horizon(self, parameters: list[float], /) -> float: ...
    def ode_count_switches(
        self, problem: ProblemStruct, parameters: list[float], limit: int, /
    ) -> int: ...
    def ode_forward(
        self, problem: ProblemStruct, inputs: Pointer, run: RunStruct, work: Pointer, /
    ) -> int: ...
    def ode_backward(
        self,
        problem: ProblemStruct,
        run: RunStruct,
        adjoint: int,
        seed: Pointer,
        gradient: Pointer,
        work: Pointer,
        /,
    ) -> int: ...
    def ode_value_and_gradient(
        self, problem: ProblemStruct, count: int, threads: int, /, *arrays: Pointer
    ) -> int: ...
    def ode_interpolate(
        self, problem: ProblemStruct, run: RunStruct, count: int, /, *arrays: Pointer
    ) -> None: ...
    def ode_events(self, problem: ProblemStruct, run: RunStruct, /, *arrays: Pointer) -> int: ...
    def ode_costate(
        self, problem: ProblemStruct, run: RunStruct, adjoint: int, rows: Pointer, work: Pointer, /
    ) -> None: ...
    def ode_tangents_size(self, problem: ProblemStruct, run: RunStruct, count: int, /) -> int: ...
    def ode_tangents(self, problem: ProblemStruct, run: RunStruct, /, *arrays: Pointer) -> int: ...
    def ode_sensitivities(
        self,
        problem: ProblemStruct,
        run: RunStruct,
        directions: Pointer,
        count: int,
        /,
        *arrays: Pointer,
    ) -> None: ...
    def ode_experiments(
        self, problem: ProblemStruct, batch: Pointer, threads: int, work: Pointer, /
    ) -> int: ...
    def ode_hessian_size(self, count: int, /) -> int: ...
    def ode_hessian(self, problem: ProblemStruct, run: RunStruct, /, *arrays: Pointer) -> int: ...
    def ode_modes(self) -> int: ...
    def ode_cuts(self, problem: ProblemStruct, /, *arrays: Pointer) -> int: ...
    def ode_piece_size(self, problem: ProblemStruct, shooting: ShootingStruct, /) -> int: ...
    def ode_evaluate(
        self,
        program: ProgramStruct,
        scales: Pointer,
        what: int,
        point: Pointer,
        weight: float,
        /,
        *arrays: Pointer,
    ) -> int: ...
    def ode_shoot(
        self,
        problem: ProblemStruct,
        shooting: ShootingStruct,
        task: Task,
        threads: int,
        work: Pointer,
        /,
    ) -> int: ...
