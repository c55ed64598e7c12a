import os

import flows
import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from jax.test_util import check_grads
from support import g, h, m, python, shallow_water

import symlmm
from symlmm.interop import to_jax

pytestmark = pytest.mark.usefixtures("quick_compiles")
jax.config.update("jax_enable_x64", True)
GRID = symlmm.Grid(0, 1, 24, "wall")


@pytest.fixture(scope="module")
def water():
    return shallow_water().compile(grid=GRID, horizon=0.2, epsilon=0.01)


def test_a_relaxation_solver_inside_a_loss(water):
    solve = to_jax(water)

    def loss(bump, gravity):
        final = solve({h: 1 + jnp.tanh(bump) / 5, m: 0, g: gravity})
        return jnp.sum(final[m] ** 2 / final[h])

    bump = jnp.sin(5 * GRID.x)
    check_grads(jax.jit(loss), (bump, 1.1), order=1, modes=["rev"], rtol=1e-6)
    gravities = jnp.array([0.9, 1.1])
    batched = jax.jit(jax.vmap(jax.grad(loss, argnums=1), in_axes=(None, 0)))(bump, gravities)
    np.testing.assert_allclose(
        batched, [jax.grad(loss, argnums=1)(bump, value) for value in gravities]
    )


def test_dicts_keyed_by_names_and_results_pass_through_transformations(water):
    inputs = {"h": 1 + GRID.x / 5, "m": 0.1, "g": 1.2}
    expected = water.gradient({h: inputs["h"], m: 0.1, g: 1.2}, {h: 0})
    solve = jax.jit(to_jax(water))
    cost, found = jax.value_and_grad(lambda given: GRID.dx / 2 * jnp.sum(solve(given)[h] ** 2))(
        inputs
    )
    assert cost == pytest.approx(expected.cost)
    for key in (h, m, g):
        np.testing.assert_allclose(found[key.name], expected[key], atol=1e-14)


def test_an_ode_gives_its_final_state_and_cost():
    solver = problems.brachistochrone().compile("bdf3", steps=40, controls=symlmm.Spline(4, 0))
    solve = to_jax(solver)

    def loss(angles, horizon):
        final = solve({problems.u: angles, problems.T: horizon})
        return final.cost**2 + final[problems.x] * final[problems.v]

    check_grads(jax.jit(loss), (jnp.linspace(0.2, 1, 4), 1.5), order=1, modes=["rev"], rtol=1e-6)


def test_bad_input(water):
    with pytest.raises(symlmm.InputError, match=r"shape \(3,\)"):
        to_jax(water)({h: jnp.ones(3), m: 0})
    with pytest.raises(symlmm.InputError, match="what compile"):
        to_jax(shallow_water())


def test_a_failed_sweep_keeps_its_message(water):
    with pytest.raises(jax.errors.JaxRuntimeError, match="h is NaN"):
        jax.block_until_ready(jax.jit(to_jax(water))({"h": jnp.nan, "m": 0.0}))


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_one_core_is_enough():
    """XLA leaves only large copies to its threads, and only some calls."""
    script = """
        import os
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
        import jax, jax.numpy as jnp, symlmm
        from support import burgers, u
        jax.config.update("jax_enable_x64", True)
        cells = 300_000
        solver = burgers().compile(grid=symlmm.Grid(0, 1, cells), horizon=5 / cells, epsilon=0.1)
        solve = symlmm.interop.to_jax(solver)
        gradient = jax.grad(lambda a: jnp.sum(solve({u: jnp.sin(a) / 2})[u] ** 2))
        for function in [gradient] * 3 + [jax.jit(gradient)] * 30:
            function(jnp.cos(jnp.ones((cells, 20))).mean(1)).block_until_ready()
    """
    python(script, timeout=60)


def test_a_balance_law_through_a_shock():
    law = symlmm.BalanceLaw({h: m, m: m**2 / h + g * h**2 / 2}, 1.8, {g: 1}, positive=[h])
    solve = to_jax(law.compile(grid=GRID, horizon=0.2))

    def loss(depth, gravity):
        return jnp.sum(solve({h: jnp.where(GRID.x < 0.5, depth, 0.2), m: 0, g: gravity})[m] ** 2)

    check_grads(jax.jit(loss), (1.0, 1.1), order=1, modes=["rev"], rtol=1e-5)


@pytest.mark.slow
def test_fields_controls_and_gauges_pass_through():
    grid, times = symlmm.Grid(0, 1, 30, (flows.FED, flows.WEIR)), [0.03, 0.2]
    solver = flows.channel().compile(grid=grid, horizon=0.2, controls=symlmm.Spline(3, 1))
    inputs = {flows.h: 0.9, flows.m: 0.0, flows.b: grid.x / 9, flows.q: np.arange(4) / 30}
    inputs[flows.rain] = np.zeros((4, 30))
    solve = symlmm.interop.to_jax(solver, gauges=[0.2, 0.7], gauge_times=times)

    def loss(named):
        return (jax.jit(solve)(named).gauges[flows.h] ** 2).sum() / 2

    found = jax.grad(loss)({str(key): value for key, value in inputs.items()})
    seen = [symlmm.Measurement(flows.h, times, 0, at=place) for place in (0.2, 0.7)]
    expected = solver.gradient(inputs, measurements=seen)
    for key in inputs:
        np.testing.assert_allclose(found[str(key)], expected[key], rtol=1e-10, atol=1e-14)
