"""What a wall does to the populations."""

from itertools import islice, product

import sympy as sp

from symlmm.errors import InputError
from symlmm.relaxation.statement.model import StatedModel, vanishes

Reflection = list[tuple[int, int]]  # for each population: its mirror image, and the sign it takes

_MOST_PARITIES = 256


def reflection(model: StatedModel, axis: int) -> Reflection:
    """The mirror image in a wall across `axis`.

    Each conserved variable is even in the mirror, and then has no flux through the wall, or odd
    like a normal momentum. At least one is even. The choice under which the model is its own mirror
    image wins, so that water at rest stays at rest. Among several, or where there is none, as for
    Burgers' equation, the first variable is even and as few as possible are odd.
    """
    others = islice(product((1, -1), repeat=len(model.conserved) - 1), _MOST_PARITIES)
    choices = product((1, -1), sorted(others, key=sum, reverse=True))
    candidates = [
        (parity, images)
        for first, rest in choices
        if 1 in (parity := (first, *rest)) and (images := _images(model, axis, parity)) is not None
    ]
    if not candidates:
        raise InputError(
            "A wall needs, for each population, one with the mirrored velocity and the same share "
            "in the mass; this model has none. Use 'outflow' or an Inflow."
        )
    symmetric = (images for parity, images in candidates if _is_symmetry(model, parity, images))
    return next(symmetric, candidates[0][1])


def parities(model: StatedModel, axis: int) -> list[int]:
    """1 for each variable that is even in a wall across `axis`, and −1 for each odd one."""
    images = reflection(model, axis)
    firsts = (next(j for j, share in enumerate(row) if share) for row in model.moments.tolist())
    return [
        int(images[j][1] * model.moments[k, images[j][0]] / model.moments[k, j])
        for k, j in enumerate(firsts)
    ]


def require_still_at_wall(model: StatedModel, axis: int, place: float) -> None:
    """A run mirrors only its distance from the steady state, so that must be its own image."""
    images = reflection(model, axis)
    mirrored = model.moments * sp.Matrix([sign * model.equilibrium[j] for j, sign in images])
    for u, image in zip(model.conserved, mirrored, strict=True):
        flow = (image - u).xreplace(model.steady).subs(model.setting.space[axis], place)
        if not vanishes(flow.evalf(chop=1e-13)):
            raise InputError(
                f"The state in steady= flows through a wall, where {u} would have to be 0. "
                "Use an Inflow or 'outflow' on that side."
            )


def _images(model: StatedModel, axis: int, parity: tuple[int, ...]) -> Reflection | None:
    """The pairing of populations that multiplies each moment by its parity, if there is one."""
    velocities, moments = model.velocity_matrix, model.moments
    flip = sp.diag(*(-1 if other == axis else 1 for other in range(model.dimension)))
    images: dict[int, tuple[int, int]] = {}
    for j in range(velocities.rows):
        if j in images:
            continue
        velocity, share = velocities.row(j) * flip, sp.diag(*parity) * moments.col(j)
        for k, sign in product(range(j, velocities.rows), (1, -1)):
            if k not in images and velocities.row(k) == velocity and sign * moments.col(k) == share:
                images[j], images[k] = (k, sign), (j, sign)
                break
        else:
            return None
    return [images[j] for j in range(velocities.rows)]


def _is_symmetry(model: StatedModel, parity: tuple[int, ...], images: Reflection) -> bool:
    mirrored = {u: sign * u for u, sign in zip(model.conserved, parity, strict=True)}
    return all(
        vanishes(value.xreplace(mirrored) - sign * model.equilibrium[image])
        for value, (image, sign) in zip(model.equilibrium, images, strict=True)
    )
