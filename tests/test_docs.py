"""The README, the manual and the examples, as a reader would run them."""

import doctest
import os
import re
import runpy
import shlex
import subprocess
import sysconfig
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from marks import slow
from support import ROOT, child_environment

import symlmm

pytestmark = pytest.mark.usefixtures("quick_compiles")

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
GALLERY = sorted(ROOT.glob("docs/gallery/*.md"))


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def run_shell(script):
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    for line in script.splitlines():
        if not line.startswith("make "):  # which is how these tests are started
            command = shlex.split(re.sub("^symlmm", "python -m symlmm", line))
            subprocess.run(command, env=child_environment(PATH=path), check=True, timeout=120)


def assert_alike(printed, shown):
    """Round-off may change the last digits, a count of iterations, and an error's estimate."""
    loose = r"(?:after|within|about) [-+.e\d]+"
    ours, theirs = (
        re.split(r"(-?\d+\.\d+(?:e-?\d+)?)", re.sub(loose, "", text)) for text in (printed, shown)
    )
    assert " ".join(ours[::2]).split() == " ".join(theirs[::2]).split()
    assert [*map(float, ours[1::2])] == pytest.approx([*map(float, theirs[1::2])], rel=1e-3)


@pytest.mark.parametrize(
    "page", [PAGES[0], *slow(*filter(blocks, PAGES[1:]))], ids=lambda page: page.name
)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("examples").symlink_to(ROOT / "examples")
    names = {}
    for language, code in blocks(page):
        if language == "sh":
            run_shell(code)
        elif language == "text":  # what the block before it has printed
            assert_alike(printed := capsys.readouterr().out, code)
            assert "Not converged" not in printed
        elif language == "pycon":
            session = doctest.DocTestParser().get_doctest(code, names, page.name, None, 0)
            assert not doctest.DocTestRunner().run(session, clear_globs=False).failed
            names = session.globs
        elif file := re.match(r"# (\w+\.py)\n", code):  # a shell block runs it
            Path(file[1]).write_text(code)
        elif "import torch" not in code or find_spec("torch"):  # `make test-extras` has it
            exec(compile(code, page.name, "exec"), names)
    assert "Not converged" not in capsys.readouterr().out


def test_the_gallery_shows_the_programs_that_are_tested():
    scripts = {
        path.stem: path.read_text(encoding="utf-8") for path in ROOT.glob("examples/**/*.py")
    }
    shown = {page.stem: dict(blocks(page))["python"] for page in GALLERY}
    assert {path.stem for path in ROOT.glob("examples/gallery/*.py")} <= shown.keys()
    assert [name for name in shown if shown[name] != scripts[name]] == [], "run `make gallery`"


@pytest.mark.parametrize("page", PAGES + GALLERY, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((\S+?)\)", page.read_text(encoding="utf-8")):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings], link


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    assert [name for name in symlmm.__all__ if f"`{name}" not in text] == []


def errors_of(name, found):
    """How far an example ends from its known answer."""
    if name == "sod":
        density = np.interp([0.59, 0.77], found["grid"].x, found["run"][found["rho"]])
        return density - [0.426319428, 0.265573712]
    if name in ("pinene", "lynx_hare"):  # the least sums of squares: COPS, and two other solvers
        return 2 * found["best"].cost / {"pinene": 19.8721, "lynx_hare": 594.7445}[name] - 1
    if name == "closed_loop":
        return found["record"][-1][:3]
    if name == "flume":
        return found["misfit"]
    if name == "canal_gate":
        return found["best"].fitted[0] - 2
    if name == "bed_2d":
        return found["best"][found["b"]] - found["truth"]
    if name == "monai":
        return [*found["misfits"].values()]
    if name == "compressor":
        return found["inlet"][150] / found["expected"] - 1
    if name in ("rate_constants", "chromatogram", "layers"):
        return [found["best"][key] / value - 1 for key, value in found["truth"].items()]
    return found["best"][found["h"]] - found["truth"]


TOLERANCES = {"sod": 2e-3, "rate_constants": 0.05, "shallow_water": 1e-3, "shallow_water_2d": 0.02}
TOLERANCES |= {"flume": 0.17, "canal_gate": 0.02, "bed_2d": 0.05, "pinene": 1e-5, "lynx_hare": 1e-5}
TOLERANCES |= {"compressor": 1e-3, "chromatogram": 0.2, "layers": 2e-3, "monai": 0.35}
TOLERANCES |= {"closed_loop": 0.02}


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_an_example_finds_its_answer(script, tmp_path, monkeypatch, request):
    if script.stem in ("layers", "monai"):  # whose runs take far longer than the compiler
        request.getfixturevalue("shipped_flags")
    monkeypatch.chdir(tmp_path)
    found = runpy.run_path(str(script), run_name="__main__")
    assert np.abs(errors_of(script.stem, found)).max() < TOLERANCES[script.stem]
    assert Path(f"{script.stem}.png").exists()
