"""A check that failed during a run, in the user's terms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from symlmm.errors import IntegrationError
from symlmm.relaxation.engine.derivation.checks import Check
from symlmm.relaxation.engine.schedules.discretization import Discretization

_SHORE = "For water that runs dry, or onto dry land, state the law by symlmm.shallow_water."
_ABSURD = 100  # times the law's speed, as where the flux divides by a depth of 0


@dataclass(frozen=True, order=True, kw_only=True)
class Fault:
    step: int
    cell: tuple[int, ...]
    values: tuple[float, ...]  # each check's margin, the state, and F' for each axis


def explained(fault: Fault, checks: Sequence[Check], run: Discretization) -> IntegrationError:
    model, grid, size = run.model, run.grid, len(run.model.conserved)
    margins, state, jacobians = np.split(fault.values, [len(checks), len(checks) + size])
    check = checks[int(np.argmin(margins >= 0))]
    centre = (
        low + (k + 0.5) * dx
        for low, k, dx in zip(grid.lower, fault.cell, grid.spacing, strict=True)
    )
    place = ", ".join(f"{axis} = {value:.6g}" for axis, value in zip("xy", centre, strict=False))
    where = f"At t = {run.times(np.array([fault.step]))[0]:.6g}, {place},"
    values = ", ".join(
        f"{u} = {value:.3g}" for u, value in zip(model.conserved, state, strict=True)
    )
    powers = sp.Tuple(*model.equilibrium).atoms(sp.Pow)
    may_dry = any(power.base in model.conserved and power.exp.is_negative for power in powers)
    shore = f" {_SHORE}" * (may_dry and not model.water)
    if check.kind == "shore" and np.isfinite(state).all():
        return IntegrationError(f"{where} the bed is dry: {values}. {_SHORE}")
    if check.kind == "source":
        return IntegrationError(
            f"{where} the source is not finite, or so stiff and nonlinear that two Newton steps do "
            f"not solve for the state: {values}. Use more steps, or start nearer its equilibrium."
        )
    if check.kind == "finite":
        return IntegrationError(
            f"{where} the state is not a number: {values}. {_undefined(run)}{shore}"
        )
    if check.kind == "diffusivity":
        return IntegrationError(
            f"{where} D ∂c/∂w is negative, or above the law's diffusivity of "
            f"{getattr(model, 'diffusivity', 0):g}: {values}. Check its sign, or raise diffusivity."
        )
    if check.kind == "positive" and np.isfinite(state).all():
        return IntegrationError(
            f"{where} {check.subject} is no longer positive: {values}. {_advice(fault, run)}{shore}"
        )
    if not np.isfinite(jacobians).all():
        return IntegrationError(
            f"{where} the flux or its derivative is NaN or infinite: {values}. List in positive= "
            "what must stay positive, such as a depth; that may then be 0 too." + shore
        )
    waves = np.linalg.eigvals(jacobians.reshape(-1, size, size))
    fastest = abs(waves).max()
    if abs(waves.imag).max() > 1e-3 * fastest:
        return IntegrationError(
            f"{where} the law is not hyperbolic: {values}. List in positive= what must stay "
            "positive, such as a depth or a pressure, and check the flux's signs." + shore
        )
    if shore and fastest > _ABSURD * float(max(map(abs, model.velocity_matrix))):
        return IntegrationError(f"{where} the flux divides by nearly 0: {values}.{shore}")
    return IntegrationError(
        f"{where} waves move at {fastest:.3g} and outrun the law's speed: {values}. Raise speed to "
        f"at least {1.1 * fastest:.2g}{_ringing(run) if fault.step else ''}."
    )


def _advice(fault: Fault, run: Discretization) -> str:
    if fault.step == 0:
        lake = " A lake's depth is sympy.Max(level - bed, 0)." * bool(run.model.water)
        return f"Correct the initial state.{lake}"
    if run.model.water:
        return "Does a source take away more than there is?"
    if not run.is_limited and run.scheme.order > 1:
        return "Use a BalanceLaw's own scheme with its limiter, or a larger speed."
    drained = " Does a source or a side take away more than there is?"
    return "Raise speed, and list in positive= all that must stay positive." + drained


def _undefined(run: Discretization) -> str:
    advice = (
        "The flux, or an inflow there, may be undefined or far too fast. List in positive= what "
        "must stay positive, such as a depth; that may then be 0 too."
    )
    if run.model.source:
        advice += (
            " Or the source is undefined, or makes the state grow too fast for a step, or has no "
            "solution that Newton's method finds: list what it uses up in positive=, or use more "
            "steps."
        )
    return advice


def _ringing(run: Discretization) -> str:
    return (
        ""
        if run.is_limited
        else "; if a shock rings, use a BalanceLaw's own scheme with its limiter"
    )
