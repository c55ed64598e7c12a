"""Model predictive control of a crane: plan two seconds ahead, act for one step, measure again."""

import numpy as np
import sympy as sp
from matplotlib import pyplot

import symlmm

x, v, angle, spin, push, length = sp.symbols("x v angle spin push length")
dynamics = {
    x: v,
    v: push,
    angle: spin,
    spin: -(9.81 * sp.sin(angle) + push * sp.cos(angle)) / length,
}
measured = dict(zip(dynamics, sp.symbols("x0 v0 angle0 spin0"), strict=True))
state = dict(zip(measured.values(), [-2.0, 0.0, 0.0, 0.0], strict=True))
model = {"controls": [push], "parameters": state | {length: 1.0}}
STEP = 0.1

planner = symlmm.ControlProblem(
    dynamics, measured, 2, **model, bounds={push: (-1, 1), v: (-0.6, 0.6)},
    running_cost=x**2 + v**2 / 4 + 10 * angle**2 + spin**2 + push**2 / 10,
).compile(controls=symlmm.Spline(20, 0))  # fmt: skip
crane = symlmm.ControlProblem(dynamics, measured, STEP, **model).compile(rtol=1e-8)

noise, start, record = np.random.default_rng(0), {push: 0}, []
for _ in range(80):
    readings = {key: value + 1e-3 * noise.normal() for key, value in state.items()}
    plan = planner.optimize(start | readings)
    assert plan.success, plan.message
    start = plan.shifted(STEP)
    # The real rope is longer than the planner thinks.
    run = crane.simulate(state | {push: plan[push][0], length: 1.1})
    record.append([run[key][0] for key in (x, v, angle, push)])
    state = {key: run[own][-1] for own, key in measured.items()}

print(f"After 8 s the crane is {abs(record[-1][0]) * 1000:.0f} mm from its goal.")
pyplot.plot(STEP * np.arange(len(record)), record, label=["x", "v", "angle", "push"])
pyplot.xlabel("t")
pyplot.legend()
pyplot.savefig("closed_loop.png", dpi=80)
