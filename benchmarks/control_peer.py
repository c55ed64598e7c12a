"""Optimal control in CasADi, with linear controls, from our first point and in our scales.

IPOPT gets one three-stage Radau IIA step of collocation an interval. FATROP gets multiple shooting
by RK4, with the controls and the free parameters among the states, as its structure requires.
"""

import casadi as ca
import numpy as np
import sympy as sp


class Peer:
    """`start` and `sizes` are by symbol; a state or control starts from equally spaced values."""

    def __init__(self, problem, start, sizes, knots):
        self.problem, self.start, self.sizes, self.knots = problem, start, sizes, knots
        self.unknowns, self.rows = [], []
        fixed = [key for key in problem.parameters if key not in problem.free]
        self.fixed = ca.SX.sym("p", len(fixed))
        self.defaults = [problem.parameters[key] for key in fixed]
        keys = [*problem.states, *problem.controls, *problem.free, problem.time, *fixed]
        self._names = {key: sp.Dummy() for key in keys}
        self.rates = self._function([*problem.dynamics.values(), problem.running_cost])
        self.first = self._function(problem.initial.values())(ca.SX.zeros(len(keys) - len(fixed)))
        self.scale = ca.DM([sizes[x] for x in problem.states])
        self._path, self._goals = map(
            self._excesses, (problem.path_constraints, problem.terminal_constraints)
        )

    def _function(self, values):
        calls = {name: getattr(ca, name) for name in ("sin", "cos", "tan", "exp", "sqrt")}
        given = ca.SX.sym("z", len(self._names))
        plain = [sp.sympify(value).xreplace(self._names) for value in values]
        formulas = sp.lambdify([*self._names.values()], plain, [calls, "math"])
        results = ca.cse(ca.SX(ca.vertcat(*formulas(*ca.vertsplit(given)))))
        function = ca.Function("f", [given], [results])
        return lambda *parts: function(ca.vertcat(*parts, self.fixed))

    def _excesses(self, relations):
        function = self._function(
            r.lhs - r.rhs if r.is_Equality else r.lts - r.gts for r in relations
        )

        def require(*parts):
            for relation, value in zip(relations, ca.vertsplit(function(*parts)), strict=False):
                self.rows.append((value, 0 if relation.is_Equality else -np.inf))

        return require

    def _new(self, symbols, share, is_bounded=True):
        own = ca.SX.sym("w", len(symbols))
        for key, entry in zip(symbols, ca.vertsplit(own), strict=False):
            values = np.ravel(self.start[key])
            value = np.interp(share, np.linspace(0, 1, len(values)), values)
            limits = self.problem.bounds.get(
                key, (0 if key == self.problem.horizon else -np.inf, np.inf)
            )
            limits = limits if is_bounded else (-np.inf, np.inf)
            self.unknowns.append((entry, *np.array([value, *limits]) / self.sizes[key]))
        return own * ca.DM([self.sizes[key] for key in symbols])

    def _zero(self, values):
        self.rows += [(value, 0) for value in ca.vertsplit(values)]

    def _horizon(self, free):
        return free[0] if self.problem.free else float(self.problem.horizon)

    def _solver(self, name, cost, end, options):
        self._path(*end)
        self._goals(*end)
        (w, first, low, high), (g, least) = (
            zip(*each, strict=True) for each in (self.unknowns, self.rows)
        )
        cost += self._function([self.problem.terminal_cost])(*end)
        program = {"x": ca.vertcat(*w), "p": self.fixed, "f": cost, "g": ca.vertcat(*g)}
        options |= {
            "print_time": False,
            "show_eval_warnings": False,
            "equality": [b == 0 for b in least],
        }
        self.solver = ca.nlpsol("solver", name, program, options)
        arrays = {"x0": first, "lbx": low, "ubx": high, "lbg": least, "ubg": 0, "p": self.defaults}
        self.arrays = {name: ca.DM(values) for name, values in arrays.items()}
        return self

    def __call__(self):
        """The cost, or NaN."""
        try:
            cost = float(self.solver(**self.arrays)["f"])
        except RuntimeError:
            return np.nan
        return cost if self.solver.stats()["success"] else np.nan

    def collocation(self, **options):
        problem, points = self.problem, ca.collocation_points(3, "radau")
        slopes, _, weights = ca.collocation_coeff(points)
        free = self._new(problem.free, 0)
        x, u, cost, horizon = self.first, self._new(problem.controls, 0), 0, self._horizon(free)
        for share, width in zip(self.knots, np.diff(self.knots), strict=False):
            self._path(x, u, free, horizon * share)
            later, step = self._new(problem.controls, share + width), horizon * width
            stages = [self._new(problem.states, share + c * width) for c in points]
            changes = ca.horzcat(x, *stages) @ slopes
            for j, (c, stage) in enumerate(zip(points, stages, strict=True)):
                rate = self.rates(stage, u + c * (later - u), free, horizon * share + c * step)
                self._zero((step * rate[:-1] - changes[:, j]) / self.scale)
                cost += weights[j] * step * rate[-1]
            x, u = stages[-1], later
        options = {"print_level": 0, "sb": "yes", "max_iter": 500} | options
        return self._solver("ipopt", cost, (x, u, free, horizon), {"ipopt": options})

    def shooting(self, steps):
        problem, cost, reached = self.problem, 0, None
        groups = problem.states, problem.controls, problem.free
        scale = ca.DM([self.sizes[key] for group in groups for key in group])
        waiting = []  # a knot's constraints follow the gap to the next one
        for k, share in enumerate(self.knots):
            x, u, free = (
                self._new(group, share, k > 0 or group is not problem.states) for group in groups
            )
            horizon = self._horizon(free)
            if k:
                self._zero((ca.vertcat(x, u, free) - reached) / scale)
                self._path(*waiting)
                self._zero((waiting[0] - self.first) / self.scale if k == 1 else ca.SX(0, 1))
            waiting = x, u, free, horizon * share
            if share < 1:
                width = self.knots[k + 1] - share
                later = self._new(problem.controls, share + width, False)

                def rate(
                    y, c, u=u, later=later, free=free, share=share, width=width, horizon=horizon
                ):
                    time = horizon * (share + c * width)
                    return horizon * width * self.rates(y[:-1], u + c * (later - u), free, time)

                y = _runge_kutta(rate, ca.vertcat(x, 0), steps)
                reached, cost = ca.vertcat(y[:-1], later, free), cost + y[-1]
        options = {"structure_detection": "auto", "fatrop": {"print_level": 0, "max_iter": 300}}
        return self._solver("fatrop", cost, waiting, options)


def _runge_kutta(rate, y, steps):
    h = 1 / steps
    for c in np.arange(steps) * h:
        first = rate(y, c)
        second = rate(y + h / 2 * first, c + h / 2)
        third = rate(y + h / 2 * second, c + h / 2)
        y = y + h / 6 * (first + 2 * second + 2 * third + rate(y + h * third, c + h))
    return y
