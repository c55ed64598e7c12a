"""The shape of the package, read from its source."""

import ast
import re
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import PurePath

import pytest
from support import ROOT

# Lowest first. Parts of one layer do not import each other.
LAYERS = [
    {"errors"}, {"types", "cache"}, {"arguments"}, {"results", "drawing", "formulas"}, {"schemes"},
    {"adjoint"}, {"data"}, {"codegen"}, {"native"}, {"optimize"}, {"ode", "relaxation"},
]  # fmt: skip
ON_TOP = {"", "__main__", "cli", "doctor", "plot", "convergence", "paper", "interop", "petab"}
HEIGHT = {name: level for level, names in enumerate(LAYERS) for name in names}
SOLVERS, FLOORS = LAYERS[-1], ["statement", "engine", "interface"]


def parsed(sources):
    return {PurePath(path): ast.parse(text) for path, text in sources.items()}


def nodes(trees):
    return [node for tree in trees for node in ast.walk(tree)]


def is_named(node, name):
    return name in (getattr(node, "id", None), getattr(node, "attr", None))


def imported(node, package):
    """The absolute dotted names that one node imports."""
    match node:
        case ast.Import():
            return [alias.name for alias in node.names]
        case ast.ImportFrom():
            base = resolve_name("." * node.level + (node.module or ""), package)
            return [f"{base}.{alias.name}" for alias in node.names]
        case ast.Call() if is_named(node.func, "import_module"):
            given = dict(zip(("name", "package"), node.args, strict=False))
            given |= {keyword.arg: keyword.value for keyword in node.keywords}
            text = {key: arg.value for key, arg in given.items() if isinstance(arg, ast.Constant)}
            if "name" in text:
                return [resolve_name(text["name"], text.get("package", package))]
    return []


def import_graph(trees):
    """{module: those of the same sources that it imports, wherever in the file}"""
    modules = {".".join(p.with_suffix("").parts).removesuffix(".__init__"): p for p in trees}
    graph = {module: set() for module in modules}
    for module, path in modules.items():
        for node in ast.walk(trees[path]):
            for name in imported(node, ".".join(path.parent.parts)):
                while name and name not in modules:
                    name = name.rpartition(".")[0]
                graph[module] |= {name} - {"", module}
    return graph


def circle(graph):
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1][::-1]
    return []


def part(module, depth=1):
    """Of symlmm.ode.engine.mesh, "ode" at depth 1 and "engine" at depth 2."""
    return [*module.split("."), "", ""][depth]


def any_count(trees):
    fields = [getattr(node, f, None) for node in nodes(trees) for f in ("annotation", "returns")]
    inside = nodes(filter(None, fields))
    quoted = [n.value for n in inside if isinstance(n, ast.Constant) and isinstance(n.value, str)]
    words = [word for text in quoted for word in re.findall(r"\w+", text)]
    return sum(is_named(node, "Any") for node in inside) + words.count("Any")


def is_any(node):
    if isinstance(node, ast.BinOp):  # a union with Any checks no more than Any does
        return is_any(node.left) or is_any(node.right)
    return is_named(node, "Any") or (isinstance(node, ast.Constant) and node.value == "Any")


def any_aliases(trees):
    return [
        ast.unparse(node)
        for node in nodes(trees)
        if (isinstance(node, ast.Assign | ast.AnnAssign) and is_any(node.value))
        or (isinstance(node, ast.alias) and node.name == "Any" and node.asname)
    ]


TREES = parsed({p.relative_to(ROOT): p.read_bytes() for p in ROOT.glob("symlmm/**/*.py")})
GRAPH = import_graph(TREES)
IMPORTS = sorted((module, other) for module in GRAPH for other in GRAPH[module])


def test_no_modules_form_a_circle():
    assert circle(GRAPH) == []


def test_every_part_has_a_place():
    assert {part(module) for module in GRAPH} == {*HEIGHT, *ON_TOP}


def test_only_the_judge_says_whether_a_search_has_converged():
    def speaks(tree):
        texts = (n.value for n in ast.walk(tree) if isinstance(n, ast.Constant))
        return any(re.match("(Not c|C)onverged", str(text)) for text in texts)

    assert [path.name for path, tree in TREES.items() if speaks(tree)] == ["verdict.py"]


def test_imports_run_down_the_layers():
    def is_allowed(own, other):
        return own == other or own not in HEIGHT or HEIGHT.get(other, len(LAYERS)) < HEIGHT[own]

    assert [(a, b) for a, b in IMPORTS if not is_allowed(part(a), part(b))] == []


@pytest.mark.parametrize("solver", sorted(SOLVERS))
def test_imports_run_down_a_solvers_floors(solver):
    package = f"symlmm.{solver}"
    inside = [module for module in GRAPH if module.startswith(f"{package}.")]
    assert [module for module in inside if part(module, 2) not in FLOORS] == []
    floor = {module: FLOORS.index(part(module, 2)) for module in inside} | {package: len(FLOORS)}
    assert [(a, b) for a, b in IMPORTS if {a, b} <= floor.keys() and floor[b] > floor[a]] == []


def test_a_statement_neither_compiles_nor_optimizes():
    stated = [(a, b) for a, b in IMPORTS if part(a) in SOLVERS and part(a, 2) == "statement"]
    assert [(a, b) for a, b in stated if part(b) in ("native", "optimize")] == []


def test_no_folder_holds_more_than_14_modules():
    counts = Counter(str(path.parent) for path in TREES)
    assert {folder: count for folder, count in counts.items() if count > 14} == {}


def test_any_is_rare_and_has_no_alias():
    trees = TREES.values()
    functions = sum(isinstance(n, ast.FunctionDef | ast.AsyncFunctionDef) for n in nodes(trees))
    assert any_aliases(trees) == []
    assert any_count(trees) <= functions // 10


@pytest.mark.parametrize(
    "way_back",
    [
        "import p.a",
        "from p import a",
        "from . import a",
        "def late():\n    from p.a import thing",
        "if TYPE_CHECKING:\n    from .a import Thing",
        "importlib.import_module('p.a')",
        "import_module('.a', package=__package__)",
    ],
)
def test_the_checker_finds_a_hidden_circle(way_back):
    sources = {"p/__init__.py": "", "p/a.py": "from p.b import other", "p/b.py": "import os"}
    assert circle(import_graph(parsed(sources))) == []
    assert set(circle(import_graph(parsed(sources | {"p/b.py": way_back})))) == {"p.a", "p.b"}


def test_the_checker_finds_any_in_disguise():
    assert any_count([ast.parse("x: Any\ndef f(a: list[typing.Any], *b: 'Any') -> Any: ...")]) == 4
    aliases = "from typing import Any as A\nB = Any\nC: TypeAlias = typing.Any | None\nD = int"
    assert len(any_aliases([ast.parse(aliases)])) == 3
