"""Warnings that follow from what a scheme does to y' = f(t) on a mesh."""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from symlmm.errors import warn
from symlmm.ode.engine.mesh import Mesh
from symlmm.schemes.collocation import radau, starter_stages
from symlmm.schemes.scheme import Scheme
from symlmm.schemes.variable import growth_limit, variable_bdf
from symlmm.types import Array, Formula

_HARMLESS_AMPLIFICATION = 1e3


def _sensitivities(
    scheme: Scheme, mesh: Mesh, nodes: Array, with_history: bool
) -> tuple[Array, Array]:
    """For y' = f(t): the final y's derivative by each node's y, and each step's age."""
    s, index = scheme.steps, np.arange(len(nodes))
    starts = np.isin(nodes, mesh.basis.knots if mesh.restarts else [0])
    last_start = np.maximum.accumulate(index * starts)[:-1]
    ages = index[1:] - last_start + (s - 1) * (with_history & (last_start == 0))
    a, _ = _coefficients(scheme, mesh, nodes)
    a[ages < s] = -np.eye(s)[0]
    reach = np.zeros(len(nodes) + s)
    reach[-1] = 1
    with np.errstate(all="ignore"):
        for n in reversed(range(len(a))):
            reach[n + 1 : n + s + 1] -= a[n, ::-1] * reach[n + s + 1]
    return reach[s:], ages


def _coefficients(scheme: Scheme, mesh: Mesh, nodes: Array) -> tuple[Array, Array]:
    """The rows a and b of every step; those of a start mean nothing."""
    rows: tuple[Sequence[Formula | Array], ...] = (scheme.a, scheme.b)
    if mesh.variable:
        symbols = sp.symbols(f"lag:{scheme.steps}")
        padded = np.concatenate([np.arange(-scheme.steps, 0), nodes])
        lags = [
            (nodes[1:] - np.roll(padded, lag)[scheme.steps + 1 :]) / np.diff(nodes)
            for lag in range(1, scheme.steps + 1)
        ]
        with np.errstate(all="ignore"):
            rows = sp.lambdify(symbols, variable_bdf(symbols))(*lags)
    a, b = (np.column_stack([np.full(len(nodes) - 1, c, dtype=float) for c in row]) for row in rows)
    return a, b


def warn_of_unstable_nodes(scheme: Scheme, mesh: Mesh) -> None:
    if mesh.variable and mesh.nodes is not None:
        amplification = abs(_sensitivities(scheme, mesh, mesh.nodes, False)[0]).max()
        if not amplification <= _HARMLESS_AMPLIFICATION:
            warn(
                f"On these times BDF{scheme.steps} can amplify an error by {amplification:.1g}: "
                f"the steps change too fast. Keep each within {growth_limit(scheme.steps)} times "
                "the last, lower the order, or let rtol= choose them."
            )


def warn_of_nodal_weights(scheme: Scheme, mesh: Mesh, with_history: bool) -> None:
    """A nodal value that the cost's quadrature weighs by 0 or less has no optimum."""
    basis, nodes = mesh.basis, mesh.nodes
    if nodes is None or basis.sites is not nodes:
        return
    reach, ages = _sensitivities(scheme, mesh, nodes, with_history)
    shares, multistep = reach[1:] * np.diff(nodes), ages >= scheme.steps
    weights = np.zeros(len(nodes) + scheme.steps)
    for lag, column in enumerate(_coefficients(scheme, mesh, nodes)[1].T):
        added = np.where(multistep, shares * column, 0)
        weights[scheme.steps + 1 - lag : len(weights) - lag] += added
    weights = weights[scheme.steps :]
    points, matrix = (np.array(part, dtype=float) for part in radau(starter_stages(scheme.order)))
    moments = matrix[-1] @ points[:, None] ** np.arange(basis.polynomials.shape[2])
    for n in np.flatnonzero(~multistep):
        means = basis.polynomials[n] @ moments
        weights[basis.first[n] : basis.first[n] + len(means)] += shares[n] * means
    # A scheme that never takes f at the first or the last node just leaves that value unused.
    weights[[0, -1]] = np.where(weights[[0, -1]] == 0, 1, weights[[0, -1]])
    if len(bad := np.flatnonzero(weights <= 1e-9 * np.gradient(nodes))):
        warn(
            f"This scheme gives node {bad[0]} a quadrature weight that is not positive, so over "
            "nodal controls the cost is degenerate or unbounded. Use controls=symlmm.Spline(…)."
        )
