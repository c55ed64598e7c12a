import os
import subprocess
import sys
import zipfile

import pytest
from support import ROOT, child_environment

import symlmm
from symlmm.cli import main


def test_scheme(tmp_path, capsys):
    assert main(["scheme", "bdf3", "--plot", str(tmp_path / "region.png")]) == 0
    printed = capsys.readouterr().out
    assert all(part in printed for part in ("-18/11", "86.03°", "discrete adjoint", "residual"))
    assert (tmp_path / "region.png").read_bytes().startswith(b"\x89PNG")
    assert main(["scheme", "AM(2)", "--latex"]) == 0 and r"\frac{5}{12}" in capsys.readouterr().out
    assert main(["scheme", "rk4"]) == 1 and "Unknown scheme" in capsys.readouterr().err


def test_the_stability_plot_shades_eulers_disc():
    (region,) = symlmm.plot_stability("ab1").axes[0].collections
    (outline,) = region.get_paths()
    assert abs(outline.vertices @ [1, 1j] + 1) == pytest.approx(1, abs=0.02)


def test_export(tmp_path, capsys):
    script = tmp_path / "my problem.py"
    script.write_text("import problems\nrocket = problems.hager().compile()\nother = 3\n")
    assert main(["export", f"{script}:rocket", "--out", str(tmp_path / "c")]) == 0
    assert sorted(os.listdir(tmp_path / "c")) == ["rocket.c", "rocket.h", "rocket_example.c"]
    assert main(["export", f"{script}:other", "--out", str(tmp_path / "d")]) == 1
    assert "its solvers are: rocket" in capsys.readouterr().err
    assert main(["export", str(script), "--out", str(tmp_path / "d")]) == 1


def test_doctor(capsys, monkeypatch):
    assert main(["doctor"]) == 0
    printed = capsys.readouterr().out
    assert all(
        label in printed
        for label in ("compiler", "vector width", "threads", os.environ["SYMLMM_CACHE_DIR"])
    )
    monkeypatch.setenv("CC", "absent")
    assert main(["doctor"]) == 1 and "was not found" in capsys.readouterr().err


@pytest.mark.slow
def test_the_wheel_runs_from_another_directory(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
    )
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    assert (tmp_path / "site/symlmm/py.typed").exists()
    command = [sys.executable, "-m", "symlmm", "paper", "burgers"]
    subprocess.run(
        command, cwd=tmp_path, env=child_environment(PYTHONPATH=tmp_path / "site"), check=True
    )
    assert (tmp_path / "results/burgers.png").exists()
