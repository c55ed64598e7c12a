"""Which method a flow is optimized by, and the way to each."""

from dataclasses import replace
from functools import partial

import numpy as np

from symlmm import arguments
from symlmm.arguments import BySymbol
from symlmm.errors import InputError
from symlmm.optimize.fitting.gauss_newton import gauss_newton
from symlmm.optimize.fitting.least_squares import least_squares
from symlmm.optimize.minimize import minimize
from symlmm.optimize.options import Options
from symlmm.optimize.outcome import Outcome
from symlmm.optimize.starts import best_of, spread
from symlmm.optimize.verdict import SMOOTH
from symlmm.relaxation.engine.inversion.study import Study
from symlmm.relaxation.engine.values import RunInputs
from symlmm.relaxation.interface.backend import Backend
from symlmm.relaxation.interface.inputs import by_symbol
from symlmm.relaxation.interface.results import RelaxationOptimum, RelaxationRun
from symlmm.relaxation.interface.solving.fitting import Fitter
from symlmm.relaxation.interface.solving.limits import LimitRows, checked_limits
from symlmm.relaxation.interface.solving.request import Request
from symlmm.relaxation.interface.solving.unknowns import Unknowns
from symlmm.relaxation.statement.scheme import Relaxed
from symlmm.types import Array, Method

_FEW_UNKNOWNS = 128  # up to which a whole Jacobian is the quicker way
_SHARE = 0.25  # of the memory, for each of a search's kernels and for its own arrays


def _obstacle(study: Study, unknowns: Unknowns, request: Request) -> str | None:
    """Why this is no problem of least squares."""
    cost, runners = request.cost, study.runners
    if any(study.measured) and not all(study.measured):
        return "measurements in every experiment"
    if not all(study.measured) or cost.target or (cost.cost, cost.running_cost) != (None, None):
        return "measurements, with a roughness but no other cost"
    if request.limits or request.tv_filter:
        return "a fit without limits or tv_filter"
    if not isinstance(runners.run.scheme, Relaxed):
        return "a BalanceLaw's scheme 'relaxed', which alone has tangent sweeps"
    rough = [key for key, *_ in study.roughness.terms] if study.roughness else []
    model = runners.run.model
    is_even = all(key in model.controls and key not in model.setting.spread for key in rough)
    if runners.team.size > 1 and (unknowns.has_fields or not is_even):
        return "unknowns and a roughness that are not spread over ranks"
    return None


def _choose(request: Request, obstacle: str | None, fitter: Fitter | None) -> Method:
    methods: tuple[Method, ...] = ("lbfgs", "bb")
    if request.limits:
        return arguments.choice(request.method or "slsqp", "With limits, method", ("slsqp",))
    if request.method in ("least_squares", "gauss_newton") and obstacle:
        raise InputError(f"The method {request.method!r} needs {obstacle}. Use 'lbfgs'.")
    if fitter:
        runners, unknowns = fitter.study.runners, fitter.unknowns
        is_small = len(unknowns.start) <= _FEW_UNKNOWNS and not unknowns.has_fields
        fits: tuple[Method, ...] = ("least_squares", "gauss_newton")
        if runners.team.size > 1:
            fits = fits[:1]
        elif not is_small or fitter.jacobian_bytes > runners.room:
            fits = fits[::-1]
        methods = (*fits, *methods)
    return arguments.choice(
        methods[0] if request.method is None else request.method, "method", methods
    )


def optimize(backend: Backend, request: Request) -> RelaxationOptimum:
    whole, inputs = backend.checked(request.inputs, request.cost, request.adjoint)
    study = replace(whole, runners=whole.runners.within(_SHARE, backend.threads))
    with backend.team.together():
        unknowns = Unknowns(backend.model, backend.team, inputs, request.controls, request.bounds)
        unknowns.confine(backend.screening.sources.limits())
        limits = checked_limits(backend.run, request.limits)
        if limits and (backend.team.size > 1 or request.tv_filter):
            raise InputError("limits cannot be combined with comm= or tv_filter.")
        obstacle = _obstacle(study, unknowns, request)
        fitter = None if obstacle else Fitter(study, unknowns)
        options = Options(
            method=_choose(request, obstacle, fitter),
            iterations=request.iterations,
            tolerance=request.tolerance,
            callback=request.callback,
            progress=request.progress,
        )
        count = arguments.integer(request.starts, "starts", 1, 10**6)
        seed = arguments.integer(request.seed, "seed", 0, 2**63)
    rows = LimitRows(study, unknowns, limits).constraints() if limits else None

    def descend(start: Array) -> tuple[Outcome, Outcome]:
        if fitter and options.method == "least_squares":
            outcome = least_squares(fitter.fit, start, options)
        elif fitter and options.method == "gauss_newton":
            outcome = gauss_newton(fitter.large_fit, start, options)
        else:
            free = unknowns.problem((study if rows else whole).gradient, request.tv_filter)
            outcome = minimize(replace(free, start=start, constraints=rows), options)
        return outcome, outcome

    guesses = spread(unknowns.start, unknowns.limits, unknowns.sizes, count, seed)
    outcome, starts = best_of(unknowns.split, guesses, descend)
    best = _optimum(backend, study, unknowns, outcome, request)
    best.starts = starts
    if SMOOTH in best.message and backend.run.is_limited and not backend.model.water:
        best.message += " The limiter has kinks too; if there is no shock, use limiter=False."
    best._why_no_estimates = f"Error bars need {obstacle}."
    if fitter:
        best._estimator = partial(fitter.estimates, outcome.point)
    return best


def _optimum(
    backend: Backend, study: Study, unknowns: Unknowns, outcome: Outcome, request: Request
) -> RelaxationOptimum:
    model, shared = backend.model, unknowns.inputs_at(outcome.point)
    runs: list[RelaxationRun] = []
    fitted: list[Array] = []
    for k, measured in enumerate(study.measured):
        runs.append(_watched_run(backend, own := study.inputs_of(k, shared)))
        if measured:
            fitted += measured.fitted(study.read(measured, own), own.parameters)
            backend.runner.warn_of_trails(own, measured.gauges)
    targets = BySymbol[Array]()
    if study.final.target is not None and request.cost.target is not None:
        pairs = zip(model.conserved, study.final.target.copy(), strict=True)
        targets.update(pair for pair in pairs if pair[0] in request.cost.target)
    return RelaxationOptimum(
        outcome,
        by_symbol(model, shared),
        runs=runs,
        guess=unknowns.guess,
        target=targets,
        measurements=[m for measured in study.measured if measured for m in measured.measurements],
        fitted=fitted,
        formulas=shared.formulas.formulas if shared.formulas else {},
    )


def _watched_run(backend: Backend, inputs: RunInputs) -> RelaxationRun:
    with backend.team.together():
        backend.screening.warn_if_unstable(inputs)
    run = backend.simulated(inputs, None)
    final = np.array([run[u] for u in backend.model.conserved])
    backend.screening.warn_of_shocks(final, inputs.parameters)
    return run
