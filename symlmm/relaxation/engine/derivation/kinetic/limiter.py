"""How much of its overshoot past the equilibrium a cell keeps. docs/method.md gives the reasons."""

from collections.abc import Sequence

import sympy as sp

from symlmm.codegen.expressions import derivative
from symlmm.codegen.program import Program
from symlmm.relaxation.engine.derivation.kinetic.system import LoweredSystem
from symlmm.relaxation.engine.derivation.lowered import shortest

# The gains of the wave speeds and of the positive quantities, and the z below which θ − 1 is
# linear.
SPEED_GAIN, POSITIVE_GAIN, KNEE = 21, 3, sp.Rational(1, 10)
_USUAL_WEIGHT = sp.Rational(9, 20)


def roughness(program: Program, model: LoweredSystem, gaps: Sequence[sp.Expr]) -> sp.Expr:
    """z, from each population's gap to its equilibrium."""
    # The gaps of all velocities add up to 0, so their weighted squares need one square fewer.
    *weights, last = (_USUAL_WEIGHT / weight for weight in model.weights.values())
    triangle, diagonal = (sp.diag(*weights) + last * sp.ones(len(weights))).LDLdecomposition()
    by_velocity = sp.Matrix.hstack(*(q * sp.Matrix(gaps) for q in list(model.groups.values())[:-1]))
    parts = sp.Matrix(*by_velocity.shape, program.define(by_velocity * triangle))
    sensors, squares = sensors_of(model), []
    slopes = program.define(entry for _, gradient in sensors for entry in gradient)
    changes = sp.Matrix(len(sensors), len(model.u), slopes) * parts
    for (gain, _), row in zip(sensors, changes.tolist(), strict=True):
        terms = zip(diagonal.diagonal(), program.define(row), strict=True)
        squares.append(
            gain**2 * program.define([sp.Add(*(d * change**2 for d, change in terms))])[0]
        )
    return program.define([sp.Add(*squares)], "z")[0]


def kept_share(program: Program, z: sp.Symbol) -> list[sp.Expr]:
    """θ = 1/(1 + z/√(z + κ)), and its derivative. They share one root and one division."""
    r = sp.Dummy(positive=True)
    theta, divisor = r / (r + (r**2 - KNEE)), r * (r + (r**2 - KNEE))
    (root,) = program.define([sp.sqrt(z + KNEE)])
    (inverse,) = program.define([1 / program.define([root * (root + z)])[0]])
    value, slope = (
        sp.factor(formula * divisor**k).xreplace({r: root}) * inverse**k
        for k, formula in ((1, theta), (2, theta.diff(r) / (2 * r)))
    )
    found = [*program.define([value], "theta"), *program.define([slope], "theta_by_z")]
    program.linearize(found[0], z, found[1])
    return found


def sensors_of(model: LoweredSystem) -> list[tuple[sp.Expr, list[sp.Expr]]]:
    """The gradient of each watched quantity, and a gain that frees it of units."""
    found = []
    for jacobian, speed in zip(model.jacobians, model.top_speeds, strict=True):
        for k in range(1, min(len(model.u), 2) + 1):
            trace = shortest((jacobian**k).trace())
            gain = SPEED_GAIN / (k * speed**k)
            found.append((gain, [shortest(derivative(trace, u)) for u in model.u]))
    for positive in model.positive:
        slopes = [shortest(derivative(positive, u)) for u in model.u]
        found.append((POSITIVE_GAIN / model.raised(positive), slopes))
    return [(gain, slopes) for gain, slopes in found if any(slope != 0 for slope in slopes)]
