"""A further run of a model under other conditions, and its data."""

from collections.abc import Collection, Mapping, Sequence

import sympy as sp

from symlmm import arguments
from symlmm.data.measurement import Measurement, listed
from symlmm.errors import InputError
from symlmm.types import Formula, Value, Variable


class Experiment:
    """One more run of the model, with these values of parameters, and any measurements of it.

    A value may be a formula in the model's parameters. Those that are free are then fitted to the
    experiments that name them, such as a subject's own volume. `initial` replaces the initial
    values of some states; its formulas see the experiment's parameters. For a balance law,
    `parameters` may also hold fields and controls, in any form that the inputs take.

    With `equilibrate`, an ODE starts from a steady state: the one that the problem reaches from its
    initial state with those values of parameters, and its own for the others. The states in
    `initial` are set after that.
    """

    def __init__(
        self,
        parameters: Mapping[Variable, Value],
        measurements: Sequence[Measurement] | Measurement = (),
        *,
        initial: Mapping[Variable, Value] | None = None,
        equilibrate: Mapping[Variable, Formula] | None = None,
    ) -> None:
        self.parameters = dict(arguments.keyed(parameters, "An experiment's parameters"))
        self._scalars: dict[Variable, sp.Expr | float] = {}
        for key, value in parameters.items():
            if isinstance(value, sp.Expr) and not value.is_number:
                self._scalars[key] = value
            elif arguments.is_single_number(value):
                self._scalars[key] = arguments.number(value, f"The experiment's {key}")
        self.parameters |= self._scalars
        self.initial = dict(arguments.keyed(initial or {}, "An experiment's initial"))
        self.equilibrate: dict[Variable, sp.Expr | float] | None = None
        if equilibrate is not None:
            self.equilibrate = {
                key: value
                if isinstance(value, sp.Expr) and not value.is_number
                else arguments.number(value, f"{key} in equilibrate")
                for key, value in arguments.keyed(
                    equilibrate, "An experiment's equilibrate"
                ).items()
            }
        self.measurements = listed(measurements)

    def __repr__(self) -> str:
        return f"<Experiment with {self.parameters} and {len(self.measurements)} measurements>"


def experiments_in(
    given: Sequence[Experiment], parameters: Collection[Variable], has_measurements: bool
) -> tuple[Experiment, ...]:
    """What they give for these `parameters` is a number or a formula."""
    experiments = arguments.sequence(given, "experiments")
    for each in experiments:
        if not isinstance(each, Experiment):
            raise InputError(f"experiments must be symlmm.Experiment objects, not {each!r:.60}.")
        for key in each.parameters:
            if key in parameters and key not in each._scalars:
                raise InputError(f"The experiment's {key} must be a single number or a formula.")
    if experiments and has_measurements:
        raise InputError(
            "experiments cannot be combined with measurements outside them. Put those in "
            "Experiment({}, …)."
        )
    return experiments
