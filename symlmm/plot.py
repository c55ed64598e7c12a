"""Pictures of schemes."""

from typing import TYPE_CHECKING

import numpy as np

from symlmm import drawing
from symlmm.schemes.families import as_scheme
from symlmm.schemes.scheme import Scheme
from symlmm.schemes.stability import boundary_locus
from symlmm.types import Array, ComplexArray, Mask

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _is_stable(rho: Array, sigma: Array, z: ComplexArray) -> Mask:
    """The Schur–Cohn test of ρ − zσ, at all z at once."""
    polynomial = rho[:, None, None] - z * sigma[:, None, None]
    stable = np.ones(z.shape, dtype=bool)
    with np.errstate(all="ignore"):
        while len(polynomial) > 1:
            polynomial = polynomial / polynomial[0]
            stable &= abs(polynomial[-1]) < 1
            polynomial = (polynomial - polynomial[-1] * polynomial[::-1].conj())[:-1]
    return stable


def plot_stability(scheme: Scheme | str) -> "Figure":
    """A matplotlib figure of the hλ at which y' = λy does not grow, with the boundary locus."""
    scheme = as_scheme(scheme)
    angle, (left, _) = scheme.stability_angle, scheme.stability_interval
    rho, sigma = (np.array(p[::-1], dtype=float) for p in (scheme.alpha, scheme.beta))
    locus = boundary_locus(list(rho), list(sigma), np.linspace(-np.pi, np.pi, 2000))
    size = np.minimum(np.nan_to_num(abs(locus), nan=np.inf), 1e300)
    reach = 1.25 * min(size.max(), 5 * np.median(size)) or 1.0
    figure, ((axes,),) = drawing.panels(1, 1)
    figure.set_size_inches(5, 5)
    line = np.linspace(-reach, reach, 400)
    stable = _is_stable(rho, sigma, line + 1j * line[:, None])
    axes.contourf(line, line, stable, levels=[0.5, 1.5], colors="#c6dbef")
    locus[size > 3 * reach] = np.nan
    axes.plot(locus.real, locus.imag, linewidth=1.2)
    axes.axhline(0, color="grey", linewidth=0.5)
    axes.axvline(0, color="grey", linewidth=0.5)
    summary = f"A(α) for α = {angle:.2f}°" if angle else f"real interval ({float(left):.3g}, 0)"
    axes.set(
        xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", xlabel="Re hλ", ylabel="Im hλ"
    )
    axes.set_title(f"Stable where shaded; {summary}", fontsize="medium")
    return figure
