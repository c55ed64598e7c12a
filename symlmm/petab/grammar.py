"""A formula in a table, by PEtab's own grammar."""

from functools import cache, lru_cache
from importlib import util
from pathlib import Path
from types import ModuleType
from typing import NoReturn, Protocol

from symlmm.errors import SymlmmError
from symlmm.petab.files import IDENTIFIER, NUMBER, Row, comma_hint
from symlmm.petab.trees import MAX_DEPTH, TIME, Call, FormulaError, Tree, too_deep

MAX_LENGTH = 50_000
_CONSTANTS = {"true": 1.0, "false": 0.0}
_NAMES = {"^": "pow", "&&": "and", "||": "or", "!": "not"}


class _Node(Protocol):
    """Of ANTLR's tree."""

    children: list["_Node"]

    def getText(self) -> str: ...


def formula_in(row: Row, column: str, text: str | None = None) -> Tree:
    text = row[column] if text is None else text
    try:
        return _parsed(" ".join(text.split()))
    except FormulaError as error:
        row.fail(column, f"{text[:60]!r} is no formula: {error}.{comma_hint(text)}")


@lru_cache(maxsize=4096)
def _parsed(text: str) -> Tree:
    if NUMBER.fullmatch(text) or IDENTIFIER.fullmatch(text):
        return _leaf(text)
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"it is longer than the limit of {MAX_LENGTH:,} characters")
    from antlr4 import CommonTokenStream, InputStream
    from antlr4.error.ErrorListener import ErrorListener

    class Strict(ErrorListener):
        def syntaxError(
            self, _: object, token: object, line: int, column: int, *rest: object
        ) -> NoReturn:
            raise FormulaError(f"it goes wrong at character {column + 1}")

    lexer = _generated("Lexer").PetabMathExprLexer(InputStream(text))
    parser = _generated("Parser").PetabMathExprParser(CommonTokenStream(lexer))
    for each in (lexer, parser):
        each.removeErrorListeners()
        each.addErrorListener(Strict())
    try:
        return _tree(parser.petabExpression().children[0], 0)
    except RecursionError:
        raise too_deep() from None


@cache
def _generated(kind: str) -> ModuleType:
    """One of the grammar's two modules. The package around them takes seconds to import."""
    package = util.find_spec("petab")
    assert package and package.origin
    path = next(Path(package.origin).parent.rglob(f"PetabMathExpr{kind}.py"), None)
    if not (path and (spec := util.spec_from_file_location(path.stem, path)) and spec.loader):
        raise SymlmmError("This version of petab lacks its grammar: pip install 'symlmm[petab]'.")
    spec.loader.exec_module(module := util.module_from_spec(spec))
    return module


def _leaf(text: str) -> Tree:
    if NUMBER.fullmatch(text):
        return float(text)
    return TIME if text == "time" else _CONSTANTS.get(text.lower(), text)


def _kind(node: _Node) -> str:
    return type(node).__name__.removesuffix("Context")


def _tree(node: _Node, depth: int) -> Tree:
    if depth > MAX_DEPTH:
        raise too_deep()
    kind, parts = _kind(node), getattr(node, "children", [])
    if len(parts) < 2:
        return _tree(parts[0], depth) if parts else _leaf(node.getText())
    if kind == "ParenExpr":
        return _tree(parts[1], depth + 1)
    if kind == "FunctionCall":
        name = parts[0].getText()
        operands = tuple(_tree(p, depth + 1) for p in parts[2].children[::2])
        return Call("ln" if name == "log" and len(operands) == 1 else name, operands)
    if len(parts) == 2:
        operator = {"-": "negative"}.get(sign := parts[0].getText(), _NAMES.get(sign, sign))
        return Call(operator, (_tree(parts[1], depth + 1),))
    if kind not in ("AddExpr", "MultExpr"):
        sign = parts[1].getText()
        return Call(
            _NAMES.get(sign, sign), (_tree(parts[0], depth + 1), _tree(parts[2], depth + 1))
        )
    terms: list[Tree] = []  # a long sum is no deep formula
    while _kind(node) == kind:
        node, operator_node, last = node.children
        undoing = {"-": "negative", "/": "inverse"}.get(operator_node.getText())
        terms.append(
            Call(undoing, (_tree(last, depth + 1),)) if undoing else _tree(last, depth + 1)
        )
    return Call("+" if kind == "AddExpr" else "*", (_tree(node, depth + 1), *terms[::-1]))
