"""These run under `make test-extras`, which installs PyTorch."""

import problems
import pytest
from support import g, h, m, shallow_water

import symlmm
from symlmm.interop import to_torch

torch = pytest.importorskip("torch")


def test_gradcheck_of_a_relaxation_solver():
    grid = symlmm.Grid(0, 1, 12, "outflow")
    solve = to_torch(shallow_water().compile(grid=grid, horizon=0.2, epsilon=0.01))

    def final(depth, gravity):
        result = solve({h: depth, m: 0.1, g: gravity})
        return result[h], result[m]

    inputs = [
        torch.tensor(a, dtype=torch.float64, requires_grad=True) for a in (1 + grid.x / 5, 1.1)
    ]
    assert torch.autograd.gradcheck(final, inputs)
    single = inputs[0].detach().float().requires_grad_()
    final(single, 1.1)[0].square().sum().backward()
    assert single.grad.dtype == torch.float32 and single.grad.abs().min() > 0


def test_gradcheck_of_an_ode():
    solve = to_torch(problems.van_der_pol().compile(steps=40, controls=symlmm.Spline(4, 0)))

    def final(control):
        result = solve({problems.u: control})
        return result.cost, result[problems.x]

    assert torch.autograd.gradcheck(
        final, torch.linspace(0, 1, 4, dtype=torch.float64, requires_grad=True)
    )


def test_results_take_the_widest_dtype_in_any_order():
    solve = to_torch(shallow_water().compile(grid=symlmm.Grid(0, 1, 12), horizon=0.2, epsilon=0.01))
    single, double = torch.ones(12), torch.ones(12, dtype=torch.float64)
    assert solve({h: single, m: double})[h].dtype == torch.float64
    assert solve({h: double, m: single})[h].dtype == torch.float64
    assert solve({h: single.half(), m: single.bfloat16()})[h].dtype == torch.float32
    assert solve({h: single, m: double.long(), g: 1.1})[h].dtype == torch.float32
