"""docs/method.md's step for shallow water with friction, in JAX. A wave enters at the low x."""

import jax
import jax.numpy as jnp

jax.config.update("jax_enable_x64", True)
GRAVITY, SPEED = 9.81, 1.5
DRY = 1e-5 * SPEED**2 / GRAVITY


def _plus(x):
    return (x + abs(x)) / 2


def _velocity(depth, discharge):
    return jnp.clip(discharge * depth / (depth**2 + DRY**2), -SPEED, SPEED)


def _mean(p, q, flat):
    product = p * q + flat
    return 9 / 8 * product * (p + q) / ((p + q) ** 2 - 7 / 4 * product + 4 * flat)


def _jumps(h, v, w, bed, is_fed):
    """At all faces along the first axis, of the depth, the velocities and the level."""
    inner = [*(jnp.diff(q, axis=0) for q in (h, v, w)), jnp.diff(h, axis=0) + jnp.diff(bed, axis=0)]
    ends = []
    for outward, last, second, third, face in ((-1, 0, 1, 2, 1), (1, -1, -2, -3, -2)):
        wet = jnp.prod(jnp.stack([h[k] ** 2 / (h[k] ** 2 + DRY**2) for k in (second, third)]), 0)
        own = [wet * jump[face] for jump in inner]
        if not (is_fed and outward < 0):
            own = [own[0] - own[3], -2 * outward * v[last], own[2], 0 * own[3]]
        ends.append(own)
    return [
        jnp.concatenate([a[None], b, c[None]])
        for a, b, c in zip(ends[0], inner, ends[1], strict=True)
    ]


def _half_slopes(h, jumps):
    p, q = [jump[:-1] for jump in jumps], [jump[1:] for jump in jumps]
    before, after = p[3] - p[0], q[3] - q[0]
    openings = _plus(h - _plus(-before)), _plus(h - _plus(after))
    flat = 1e-12 * openings[0] * openings[1] + (1e-9 * (h + DRY)) ** 2
    flats = flat, (1e-6 * SPEED) ** 2, (1e-6 * SPEED) ** 2, flat
    s = [*map(_mean, p, q, flats)]
    guard = 1 + (s[0] / (h + DRY)) ** 4 + (1.5 / SPEED * jnp.minimum(p[1] + q[1], 0)) ** 2
    wet, floor = h * (h - _plus(h - openings[0] - openings[1])), h**2 + DRY**2
    kept = wet / (guard * (floor + 4 * (after - before) ** 2))
    follows = (s[3] * (s[3] - s[0])) ** 2
    sheet = follows / (follows + (3 * s[0] ** 2 + 30 * (after - before) ** 2 + flat) ** 2)
    return [
        *(kept * slope / 2 for slope in s[:3]),
        (kept + sheet * (wet / floor - kept)) * s[3] / 2,
    ]


def _leaving(depth, velocity):
    shallow = SPEED**2 / 16 / GRAVITY
    square = (SPEED**2 * depth + shallow * velocity**2) / (depth + shallow)
    return depth * (jnp.sqrt(square + 1e-100) + velocity) / 2


def _entering(h, leaving, outer, outer_leaving):
    """Osher's discharge outwards, and its flux."""

    def celerity(depth):
        return jnp.sqrt(GRAVITY * (depth**3 / (depth**2 + DRY**2) + 1e-120))

    def crossing(depth, velocity):
        return jnp.stack([depth * velocity, depth * velocity**2 + GRAVITY * depth**2 / 2])

    def of_invariants(plus, minus):
        return crossing((_plus(plus - minus) / 4) ** 2 / GRAVITY, (plus + minus) / 2)

    plus, minus = leaving + 2 * celerity(h), leaving - 2 * celerity(h)
    plus_out, minus_out = outer_leaving + 2 * celerity(outer), outer_leaving - 2 * celerity(outer)
    found = crossing(h, leaving)
    for sign, slow, fast in ((1, minus_out, plus_out), (-1, minus, plus)):
        found += sign * of_invariants(plus, jnp.minimum(slow, -plus / 3))
        found += sign * of_invariants(jnp.minimum(fast, -minus_out / 3), minus_out)
    return found


def _along(h, m, n, bed, manning, dt, ratio, wave=None):
    v, w = _velocity(h, m), _velocity(h, n)
    jumps = _jumps(h, v, w, bed, wave is not None)
    dh, dv, dw, level = _half_slopes(h, jumps)
    depth, tilt = h - ratio * (v * dh + h * dv), level - dh
    along, across = v - ratio * (v * dv + GRAVITY * level), w - ratio * v * dw
    friction = dt / 2 * GRAVITY * manning**2 / jnp.cbrt(_plus(depth) + DRY) ** 4
    linear = 1 + friction * (jnp.sqrt(v**2 + w**2 + 1e-100) - abs(v))
    divisor = linear + jnp.sqrt(linear**2 + 4 * friction * abs(along))
    along, drag = 2 * along / divisor, divisor - 2
    low, high = (
        [_plus(depth + s * dh), jnp.clip(along + s * dv, -SPEED, SPEED), across + s * dw]
        for s in (-1, 1)
    )
    leaving = ratio / 2 * (low[0] * (SPEED - low[1]) + high[0] * (SPEED + high[1])) + 1e-100
    share = jnp.minimum((1 - 1e-13) * h / leaving, 1)
    low[0], high[0] = share * low[0], share * high[0]

    left, right = [q[:-1] for q in high], [q[1:] for q in low]
    step = (jumps[3] - jumps[0])[1:-1] - tilt[:-1] - tilt[1:]
    above = _plus(left[0] - _plus(step)), _plus(right[0] - _plus(-step))
    there, back = _leaving(above[0], left[1]), _leaving(above[1], -right[1])
    inner = [there - back, *(there * left[k] - back * right[k] for k in (1, 2))]
    push = jnp.pad(GRAVITY / 4 * (above[1] ** 2 - above[0] ** 2), [(1, 1), (0, 0)])

    first, last, zero = [q[0] for q in low], [q[-1] for q in high], 0 * h[0]
    opening = [zero, first[0] * first[1] * (first[1] - SPEED), zero]
    if wave is not None:
        still = tilt[0] - bed[0]
        outer = still + wave
        fed = 2 * outer * (jnp.sqrt(GRAVITY * outer) - jnp.sqrt(GRAVITY * still))
        out, thrust = _entering(first[0], -first[1], outer, -_velocity(outer, fed))
        out = jnp.minimum(out, first[0] * (SPEED - first[1]) / 2)
        opening = [-out, thrust - GRAVITY * first[0] ** 2 / 2, -_plus(out) * first[2]]
    closing = [zero, last[0] * last[1] * (last[1] + SPEED), zero]
    h_new, m_new, n_new = (
        q - ratio * jnp.diff(jnp.concatenate([a[None], b, c[None]]), axis=0)
        for q, a, b, c in zip((h, m, n), opening, inner, closing, strict=True)
    )
    weight = GRAVITY / 2 * (low[0] + high[0]) * (high[0] - low[0] + 2 * tilt)
    m_new -= ratio * (push[:-1] + push[1:] + weight)
    return h_new, ((1 + drag) * m_new - drag * m / 2) / (1 + drag * (1.5 + drag)), n_new


def misfit(waves, dt, spacing, cells):
    """Half the squared levels in some `cells` after every other step. `waves` is [block, pair of
    steps, 2]; a block's states are recomputed, and then each step's own values."""

    def cost(depth, bed, manning):
        def along_x(q, wave):
            return _along(*q, bed, manning, dt, dt / spacing[0], wave)

        def along_y(q):
            h, n, m = _along(q[0].T, q[2].T, q[1].T, bed.T, manning, dt, dt / spacing[1])
            return h.T, m.T, n.T

        def two_steps(q, pair):
            q = jax.checkpoint(along_y)(jax.checkpoint(along_x)(q, pair[0]))
            q = jax.checkpoint(along_x)(jax.checkpoint(along_y)(q), pair[1])
            return q, ((q[0][cells] + bed[cells]) ** 2).sum() / 2

        def block(q, own):
            return jax.lax.scan(two_steps, q, own)

        start = depth + 1e-40, 0 * depth, 0 * depth
        return jax.lax.scan(jax.checkpoint(block), start, waves)[1].sum()

    return jax.jit(jax.value_and_grad(cost, argnums=(0, 1, 2)))
