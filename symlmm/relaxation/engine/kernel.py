"""templates/relaxation/header.h.j2, as Python sees it."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Protocol

from symlmm.native.handles import Pointer

NAME = "relaxation"


class Form(IntEnum):
    """What an array of fields holds."""

    VARIABLES = 0
    POPULATIONS = 1


class Tape(IntEnum):
    """What the forward sweep leaves for the adjoint."""

    NONE = 0
    FULL = 1
    CHECKPOINTS = 2


class ProblemStruct(Protocol):
    stop: int
    check_period: int
    parameters: list[float]
    directions: int
    parameter_changes: list[list[float]]
    exchange: Pointer
    cut_count: int
    cuts: Pointer
    snapshot_index: Pointer
    snapshots: Pointer
    probe_count: int
    probe_cells: Pointer
    probe_index: Pointer
    probe_values: Pointer


class FaultStruct(Protocol):
    step: int
    cell: Sequence[int]
    values: Sequence[float]


class Functions(Protocol):
    def relaxation_workspace_size(self, problem: ProblemStruct, /) -> int: ...
    def relaxation_forward(
        self,
        problem: ProblemStruct,
        form: Form,
        initial: Pointer,
        variables: Pointer,
        populations: Pointer,
        work: Pointer,
        /,
    ) -> int: ...
    def relaxation_backward(
        self,
        problem: ProblemStruct,
        adjoint: int,
        terminal_form: Form,
        scale: float,
        terminal: Pointer,
        form: Form,
        /,
        *arrays: Pointer,
    ) -> int: ...
    def relaxation_fault_in(
        self, problem: ProblemStruct, work: Pointer, /
    ) -> Sequence[FaultStruct]: ...
    def relaxation_project(
        self, count: int, parameters: list[float], /, *arrays: Pointer
    ) -> None: ...
