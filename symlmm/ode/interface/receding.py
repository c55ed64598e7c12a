"""An optimum as the start of the next search."""

from dataclasses import dataclass, replace

import numpy as np

from symlmm import arguments
from symlmm.arguments import BySymbol
from symlmm.data.spline import Basis
from symlmm.errors import InputError
from symlmm.ode.engine.shooting.guess import Guess
from symlmm.ode.statement.problem import StatedProblem
from symlmm.types import Array, Numbers


@dataclass(frozen=True)
class Origin:
    problem: StatedProblem
    guess: Guess
    is_shifted: bool = False


class Coefficients(np.ndarray[tuple[int, ...], np.dtype[np.float64]]):
    """A control's, which remember their mesh and the states that went with them.

    So a plain dict of them is a whole start. What is computed from them is a plain array.
    """

    origin: Origin | None = None
    basis: Basis | None = None

    def __array_wrap__(  # type: ignore[override]
        self, array: Array, context: object = None, return_scalar: bool = False
    ) -> Array | np.float64:
        plain = array.view(np.ndarray)
        return plain if plain.ndim else plain[()]

    def __repr__(self) -> str:
        return repr(self.view(np.ndarray))


def remembering(values: BySymbol[Numbers], origin: Origin, basis: Basis) -> BySymbol[Numbers]:
    for u in origin.problem.controls:
        values[u] = row = np.asarray(values[u]).view(Coefficients)
        row.origin, row.basis = origin, basis
    return values


def shifted(origin: Origin, basis: Basis, elapsed: float) -> BySymbol[Numbers]:
    problem, guess = origin.problem, origin.guess
    parameters = dict(zip(problem.parameters, guess.parameters(problem).tolist(), strict=True))
    share = arguments.number(elapsed, "The shift") / problem.length(guess.parameters(problem))
    if not 0 <= share < 1:
        raise InputError(f"The shift must be at least 0 and less than the horizon, not {elapsed}.")
    for x, value in problem.initial.items():
        if value in parameters and x not in problem.functionals:
            parameters[value] = float(guess.states[x](guess.read_at(np.array([share])))[0])
    if problem.free_end is None:  # the window moves on, and its new part repeats the last values
        later = guess.retimed(np.array([0, 1 - share]), np.array([share, 1]))
    else:  # what is left of the way
        later = guess.retimed(np.array([0.0, 1.0]), np.array([share, 1]))
        parameters[problem.free_end] -= elapsed
    count = len(problem.controls) * basis.size
    rows = later.inputs_on(problem, basis)[:count].reshape(-1, basis.size)
    for row, u in zip(rows, problem.controls, strict=True):
        np.clip(row, *problem.bounds.get(u, (-np.inf, np.inf)), out=row)
    states = {x: course for x, course in guess.states.items() if x not in problem.functionals}
    values = BySymbol[Numbers](dict(zip(problem.controls, rows, strict=True)) | parameters)
    for key in problem.hidden:
        values.pop(key)
    return remembering(
        values, Origin(problem, replace(later, states=states), is_shifted=True), basis
    )
