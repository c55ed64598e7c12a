"""This runs under `make test-extras`, which installs the ziglang package."""

import pytest
from support import python

pytest.importorskip("ziglang")


def test_both_solvers_with_no_system_compiler(tmp_path):
    script = """
        import problems, support, symlmm
        grid = symlmm.Grid(0, 1, 5000)
        solver = support.burgers().compile(grid=grid, horizon=0.1, epsilon=0.1)
        assert solver.check_gradient({support.u: grid.x / 2}, {support.u: 0})
        assert problems.hager().compile().check_gradient({problems.u: 0})
    """
    python(script, timeout=600, PATH=tmp_path, CC=None)
