"""The terms that a large system repeats, each time with other states and other numbers."""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import NamedTuple

import sympy as sp

from symlmm.codegen.expressions import lower
from symlmm.formulas import distinct_nodes, is_variable, used
from symlmm.types import Variable

FEWEST_STATES = 50
_FEWEST_TERMS = 8
_HOLDERS = sp.Add, sp.Mul, sp.Max, sp.Min  # whose numbers may differ from term to term
_CONTINUOUS = *_HOLDERS, sp.Pow, sp.Abs, sp.exp, sp.log, sp.sin, sp.cos, sp.tanh, sp.atan, sp.erf


@dataclass(frozen=True, kw_only=True)
class Shape:
    """Term i adds `factors[i][0]` times `term` to the rate of state `rows[i]`.

    In it, the states and parameters in `slots` stand for those of the numbers `members[i]`, and the
    `constants` for the further `factors[i]`.
    """

    term: sp.Expr
    slots: tuple[Variable, ...]
    constants: list[sp.Symbol]
    rows: list[int]
    factors: list[list[float]]
    members: list[list[int]]


class _Term(NamedTuple):
    row: int
    factor: sp.Expr
    rest: sp.Expr


class _Outline(NamedTuple):
    form: int  # the same for all that differ only in what follows
    variables: list[Variable]
    numbers: list[sp.Expr]


class _Sorter:
    def __init__(self, states: Sequence[Variable], parameters: Sequence[Variable]) -> None:
        self._places = {key: k for keys in (states, parameters) for k, key in enumerate(keys)}
        self._states, self._forms = set(states), dict[object, int]()

    def _numbered(self, key: object) -> int:
        return self._forms.setdefault((type(key), key), len(self._forms))

    def outline(self, node: sp.Basic, keeps_parameters: bool, keeps_numbers: bool) -> _Outline:
        if node in self._states or (node in self._places and not keeps_parameters):
            return _Outline(self._numbered(node in self._states), [node], [])
        if not node.args or is_variable(node):
            return _Outline(self._numbered(node), [], [])
        parts = [own for _, own in self._parts(node, keeps_parameters, keeps_numbers)]
        return _Outline(
            self._numbered((node.func, *(part.form for part in parts))),
            [key for part in parts for key in part.variables],
            [number for part in parts for number in part.numbers],
        )

    def _parts(
        self, node: sp.Basic, keeps_parameters: bool, keeps_numbers: bool
    ) -> list[tuple[sp.Basic, _Outline]]:
        is_open = not keeps_numbers and isinstance(node, _HOLDERS)
        parts = [
            (part, _Outline(-1, [], [part]))
            if is_open and part.is_Number and part.is_finite
            else (part, self.outline(part, keeps_parameters, keeps_numbers))
            for part in node.args
        ]
        return sorted(parts, key=lambda p: p[1].form) if node.is_Add or node.is_Mul else parts

    def _with(self, node: sp.Basic, numbers: Iterator[sp.Expr]) -> sp.Basic:
        """In the order of its outline."""
        if not node.args or is_variable(node):
            return node
        parts = self._parts(node, False, False)
        return node.func(
            *(next(numbers) if o.form < 0 else self._with(p, numbers) for p, o in parts)
        )

    def shapes(self, terms: Iterable[tuple[_Term, _Outline]], left: list[_Term]) -> Iterator[Shape]:
        """Terms that are too few for one go to those that are `left`."""
        groups: dict[tuple[int, ...], list[tuple[_Term, _Outline]]] = {}
        for term, own in terms:
            key = own.form, *map(own.variables.index, own.variables)
            groups.setdefault(key, []).append((term, own))
        for group in groups.values():
            if len(group) >= _FEWEST_TERMS and (shape := self._shape(group)):
                yield shape
            else:
                left += (term for term, _ in group)

    def _shape(self, group: Sequence[tuple[_Term, _Outline]]) -> Shape | None:
        (first, outline), columns = group[0], [*zip(*(o.numbers for _, o in group), strict=True)]
        # Numbers that are equal in every term stay so, since a rewrite may rest on that.
        constants = {own: sp.Dummy() for own in columns if len(set(own)) > 1}
        term = first.rest
        if constants:
            term = self._with(term, (constants.get(own, own[0]) for own in columns))
            if any(_kinds(term) != _kinds(other.rest) for other, _ in (group[0], group[-1])):
                return None
        return Shape(
            term=term,
            slots=tuple(dict.fromkeys(outline.variables)),
            constants=[*constants.values()],
            rows=[each.row for each, _ in group],
            factors=[
                [float(each.factor), *(float(own[k]) for own in constants)]
                for k, (each, _) in enumerate(group)
            ],
            members=[[self._places[v] for v in dict.fromkeys(o.variables)] for _, o in group],
        )


def _kinds(term: sp.Expr) -> set[type]:
    """The functions in its C, which for x/(1 − exp(−x)) include a series."""
    return {type(node) for node in distinct_nodes(lower(term, {})) if node.is_Function}


def repeated(
    dynamics: Mapping[Variable, sp.Expr],
    parameters: Sequence[Variable],
    time: Variable,
    parts: Set[Variable],
) -> tuple[list[Shape], list[sp.Expr]]:
    """And what is left of each rate, as is any term with one of the `parts`."""
    if len(dynamics) < FEWEST_STATES:
        return [], list(dynamics.values())
    sorter, terms, unlike, left = _Sorter([*dynamics], parameters), [], list[_Term](), []
    for row, rate in enumerate(dynamics.values()):
        for term in (_Term(row, *own.as_coeff_Mul()) for own in sp.Add.make_args(rate)):
            if term.factor.is_finite and not (parts and used(term.rest) & parts):
                # A switch in time is found for given parameters, so those cannot be slots.
                terms.append((term, sorter.outline(term.rest, term.rest.has(time), True)))
            else:
                left.append(term)
    shapes, terms = [*sorter.shapes(terms, unlike)], []
    for term in unlike:  # these may still differ only in their numbers
        nodes = distinct_nodes(term.rest)
        if not term.rest.has(time) and all(
            not n.args or is_variable(n) or isinstance(n, _CONTINUOUS) for n in nodes
        ):
            terms.append((term, sorter.outline(term.rest, False, False)))
        else:
            left.append(term)
    shapes += sorter.shapes(terms, left)
    rest: list[list[sp.Expr]] = [[] for _ in dynamics]
    for term in left:
        rest[term.row].append(sp.Mul(term.factor, *sp.Mul.make_args(term.rest)))
    return shapes, [sp.Add(*own) for own in rest]
