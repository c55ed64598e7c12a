"""Fly as far as a thermal allows. The cost is minus the range (COPS)."""

import sympy as sp

import symlmm

x, y, vx, vy, lift, T = sp.symbols("x y v_x v_y c_L T")
r = (x / 100 - 2.5) ** 2
w = vy - 2.5 * (1 - r) * sp.exp(-r)
k, drag = 0.0791 * sp.sqrt(vx**2 + w**2), 0.034 + 0.069662 * lift**2
problem = symlmm.ControlProblem(
    {x: vx, y: vy, vx: -k * (lift * w + drag * vx), vy: k * (lift * vx - drag * w) - 9.81},
    {x: 0, y: 1000, vx: 13.23, vy: -1.288}, T, controls=[lift], parameters={T: 1}, free=[T],
    bounds={lift: (0, 1.4), x: (0, None), vx: (0, None)}, terminal_cost=-x,
    terminal_constraints=[sp.Eq(y, 900), sp.Eq(vx, 13.23), sp.Eq(vy, -1.288)],
)  # fmt: skip
guess = {lift: 0.7, x: lambda t: 13.23 * t, y: lambda t: 1000 - 100 * t}
published = -1247.98

if __name__ == "__main__":
    best = problem.solve(guess)
    print(best, f"The reference is {published:.7g}")
    best.plot().savefig("hang_glider.png", dpi=60)
