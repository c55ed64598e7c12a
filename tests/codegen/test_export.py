"""Exported C, built and run with no Python."""

import os
import re
import shlex
import shutil
import subprocess

import flows
import numpy as np
import problems
import pytest
import sympy as sp
from marks import slow
from support import ROOT, burgers, g, h, m, n, python, shallow_water, u

import symlmm
from symlmm.paper import kernels
from symlmm.relaxation.engine.schedules import layout

CC = shlex.split(os.environ.get("CC", "cc"))
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
SANITIZED = [*STRICT, "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


def run(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result


def printed_by_example(folder, scratch):
    run(*CC, *SANITIZED, *folder.glob("*.c"), "-lm", "-o", scratch / "example")
    # Some sanitizers fail at random under the kernel's wider address randomization.
    fixed_addresses = ["setarch", "-R"] if shutil.which("setarch") and "clang" in CC[0] else []
    lines = run(*fixed_addresses, scratch / "example").stdout.splitlines()
    return {label: float(value) for label, value in map(str.split, lines)}


def expected_of(solver, folder):
    """What the example should print, from the same inputs through Python."""
    if hasattr(solver, "problem"):
        inputs = dict.fromkeys(solver.problem.controls, np.full(solver.coefficient_count, 0.1))
        found, final = solver.gradient(inputs), solver.simulate(inputs)
        values = {f"state[{k}]": final[x][-1] for k, x in enumerate(solver.problem.states)}
    else:
        text = next(folder.glob("*_example.c")).read_text()
        rest = map(float, re.search(r"rest\[\] = \{(.*?)\}", text)[1].split(","))
        rest = dict(zip(solver.model.conserved, rest, strict=True))
        cells = np.prod(solver.grid.shape)
        others = dict.fromkeys(solver.model.fields, 0.5) | dict.fromkeys(solver.model.controls, 0)
        wave = 1 + 0.1 * np.sin(2 * np.pi * np.arange(cells) / cells).reshape(solver.grid.shape)
        found = solver.gradient({key: value * wave for key, value in rest.items()} | others, rest)
        values = {}
    flat = np.concatenate([np.ravel(found[key]) for key in found])
    return values | {"cost": found.cost} | {f"gradient[{k}]": value for k, value in enumerate(flat)}


def assert_same_as_python(solver, folder, scratch):
    printed, expected = printed_by_example(folder, scratch), expected_of(solver, folder)
    assert len(printed) > 3
    assert printed == pytest.approx({key: expected[key] for key in printed}, rel=1e-9, abs=1e-15)


def files_in(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.[ch]")}


def test_generated_is_what_make_generated_writes(tmp_path):
    script = f"from symlmm.paper import kernels; kernels.export(kernels.Path({str(tmp_path)!r}))"
    python(script, PYTHONHASHSEED=1)  # not the seed that wrote them, so no order rests on hashes
    fresh, stored = files_in(tmp_path), files_in(ROOT / "generated")
    assert len(fresh) == 9 and fresh.keys() == stored.keys()
    assert [path for path in fresh if fresh[path] != stored[path]] == [], "run `make generated`"


@pytest.mark.parametrize("name", ["riccati", "burgers", *slow("broadwell")])
def test_generated_runs_clean_under_the_sanitizers(name, tmp_path):
    assert_same_as_python(kernels.solvers()[name], ROOT / "generated" / name, tmp_path)


def tiled_plane():
    y = sp.Symbol("y")
    inflow = symlmm.Inflow({h: 0.5 + g * y / 100, m: 0.1, n: 0.1}, position=y)
    grid = symlmm.Grid((0, 0), (1, 1), (41, 37), ((inflow, "outflow"), ("wall", "outflow")))
    return shallow_water(2).compile(grid=grid, horizon=0.07, epsilon=0.01, steps=11)


def checkpointed_line():
    grid = symlmm.Grid(0, 1, 2500)
    return burgers().compile("bdf3", grid=grid, horizon=0.2501, epsilon=0.01, memory_limit=1.8e6)


def limited_law():
    law = symlmm.BalanceLaw({h: m, m: m**2 / h + g * h**2 / 2}, 2.5, {g: 1}, positive=[h])
    return law.compile(grid=symlmm.Grid(0, 1, 3000, ("wall", "outflow")), horizon=0.1)


def trapezoidal_channel():
    grid = symlmm.Grid(0, 1, 40, (flows.FED, "outflow"))
    return flows.channel().compile("trapezoidal", grid=grid, horizon=0.1)


def column():
    x, t = flows.x, flows.t
    law = symlmm.BalanceLaw(
        {h: h / (1 + g * h)}, 1, {g: 1}, space=x, time=t, diffusion={h: 0.01},
        source={h: sp.DiracDelta(x - g / 2)},
    )  # fmt: skip
    fed = symlmm.Inflow({h: sp.exp(-(((t - 0.05) / 1e-4) ** 2))})
    return law.compile(grid=symlmm.Grid(0, 1, 40, (fed, "open")), horizon=0.1)


def fed_channel():
    grid = symlmm.Grid(0, 1, 40, (flows.FED, flows.WEIR))
    return flows.channel().compile(grid=grid, horizon=0.1)


def fed_basin():
    grid = symlmm.Grid((0, 0), (1, 1), (41, 37), flows.SIDES)
    return flows.basin().compile(grid=grid, horizon=0.05, controls=symlmm.Spline(2, 1))


def flooded_plain():
    n, (x, y) = sp.Symbol("n"), sp.symbols("x y")
    law = symlmm.shallow_water(h, (m, n), bed=x * y / 2, speed=9, manning=0.03, space=(x, y))
    grid = symlmm.Grid((0, 0), (1, 1), (21, 19), ((symlmm.Inflow({m: 0.1}), "open"), "wall"))
    return law.compile(grid=grid, horizon=0.05)


def fitted_stiff():
    measured = symlmm.Measurement(sp.Max(problems.Y[1], 0), [0, 0.3, 40], [0, 1e-5, 1e-5], 1e8)
    return problems.rober(40, measurements=[measured]).compile("bdf5", rtol=1e-10, max_steps=5000)


def switched(**grid):
    t, x, k = problems.t, problems.x, problems.k
    dose = sp.Piecewise((1, sp.Mod(t, k) < 0.01), (0, True)) + sp.Max(sp.cos(t) / (1 + t), 0)
    dynamics = {x: dose + u * sp.exp(-((t - 3) ** 2)) - sp.sqrt(x)}
    problem = symlmm.ControlProblem(
        dynamics, {x: 4}, 4, time=t, controls=[u], parameters={k: 0.7}, running_cost=x**2
    )
    return problem.compile(**grid)


def switched_adaptive():
    return switched(rtol=1e-11, max_steps=20000)


def bouncing_linkage():
    t, x, k, (v, z) = problems.t, problems.x, problems.k, sp.symbols("v z")
    drag = symlmm.Table(([-9, 0, 9], [0, 1]), [[1, 2], [0, 1], [2, 3]])
    return symlmm.ControlProblem(
        {x: v, v: u - 9 - z * drag(v, x) / 9}, {x: 1, v: None}, 1.5, time=t, controls=[u],
        parameters={k: 0.8}, mass_matrix=[[1, 0], [0, 1 + x**2 / 9]], algebraic={z: z**3 + z - v},
        events=[symlmm.Event(when=x <= 0, set={v: -k * v})],
        terminal_cost=symlmm.at(x, k) + symlmm.integral(z**2),
    ).compile("bdf3", steps=300)  # fmt: skip


def explicit_with_history():
    return problems.van_der_pol().compile(
        "ab3", history=dict.fromkeys([problems.x, problems.y], 0.5)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        bouncing_linkage,
        tiled_plane,
        checkpointed_line,
        limited_law,
        trapezoidal_channel,
        column,
        fed_channel,
        fed_basin,
        flooded_plain,
        fitted_stiff,
        explicit_with_history,
        switched,
        switched_adaptive,
    ],
)
def test_the_other_paths_run_clean_under_the_sanitizers(build, tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "_PLANE_TILE", (8, 8))
    solver = build()
    solver.export(tmp_path / "c")
    assert_same_as_python(solver, tmp_path / "c", tmp_path)


@pytest.mark.slow
def test_several_solvers_link_into_one_cpp_program(tmp_path):
    if not shutil.which("c++"):
        pytest.skip("no C++ compiler")
    solvers = [
        problems.hager().compile(),
        problems.catalyst().compile(),
        kernels.solvers()["burgers"],
    ]
    names = [solver.export(tmp_path)[0].stem for solver in solvers]
    run(*CC, *STRICT, "-O1", "-c", *(f"{name}.c" for name in names), cwd=tmp_path)
    includes = "".join(f'#include "{name}.h"\n' for name in names)
    checks = "".join(
        f"{{ auto p = {name}_exported_problem(); if (!{name}_workspace_size(&p)) return 1; }}"
        for name in names
    )
    (tmp_path / "main.cpp").write_text(f"{includes}int main() {{ {checks} }}")
    run(
        "c++",
        "-Wall",
        "-Werror",
        "main.cpp",
        *(f"{name}.o" for name in names),
        "-o",
        "main",
        cwd=tmp_path,
    )
    run(tmp_path / "main")
    for name in names:  # all that it defines is prefixed code, or private and constant
        symbols = [
            line.split()[-2:] for line in run("nm", tmp_path / f"{name}.o").stdout.splitlines()
        ]
        assert all(symbol.startswith(name) for kind, symbol in symbols if kind == "T")
        assert not [symbol for kind, symbol in symbols if kind in "bBDC"]


def test_the_build_line_in_the_example_works(tmp_path):
    *_, example = problems.hager().compile().export(tmp_path, "hager")
    (line,) = re.findall(r"cc -std.*", example.read_text())
    assert run("sh", "-c", line, cwd=tmp_path).stdout.startswith("cost ")


@pytest.mark.parametrize("name", ["../up", "a b", "", "1st", "x */", "adjoint"])
def test_names_that_would_not_compile_are_refused(name, tmp_path):
    with pytest.raises(symlmm.InputError, match="name"):
        kernels.solvers()["burgers"].export(tmp_path, name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "model", [burgers(), *slow(shallow_water(), symlmm.jin_xin({u: sp.Max(u, 0) ** 3}, 1))]
)
def test_the_compiler_reports_the_rows_as_vectorized(model, tmp_path):
    _, source, _ = model.compile(grid=symlmm.Grid(0, 1, 64), horizon=1, epsilon=1).export(tmp_path)
    is_clang = "clang" in run(*CC, "--version").stdout
    flags = [
        "-O3",
        "-fno-trapping-math",
        "-Rpass=loop-vectorize" if is_clang else "-fopt-info-vec-optimized",
    ]
    report = run(*CC, *flags, "-c", source, "-o", tmp_path / "o").stderr
    vectorized = set(
        map(int, re.findall(r":(\d+):\d+: .*(?:loop vectorized|vectorized loop)", report))
    )
    text = source.read_text()
    for function in ("step_row", "step_adjoint_row", "relax_row", "relax_adjoint_row"):
        loop = text.index("for (long i", text.index(f" void {function}("))
        assert text.count("\n", 0, loop) + 1 in vectorized, function
