"""The step along one axis and its adjoint, as the loops and side functions that C runs."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import sympy as sp

from symlmm.relaxation.engine.derivation.relaxed.law import LoweredLaw
from symlmm.relaxation.engine.derivation.relaxed.passes import LATER, Entry, Pass, RowLoop, Sum
from symlmm.relaxation.engine.derivation.relaxed.shoreline.step import ShoreStep
from symlmm.relaxation.engine.derivation.relaxed.side_functions import SideFunction, SideWriter
from symlmm.relaxation.engine.derivation.relaxed.step import Step

_ROW = re.compile(r"line->(\w+)")


@dataclass(frozen=True, kw_only=True)
class RowFunction:
    name: str
    loops: list[RowLoop]
    sides: list[SideFunction]

    @property
    def written(self) -> list[str]:
        return [row for loop in self.loops for row in loop.rows]

    @property
    def read(self) -> set[str]:
        texts = [
            str(source)
            for loop in self.loops
            for source in loop.body.lines.values()
            if source.is_Symbol
        ]
        texts += [text for side in self.sides for text in side.reads.values()]
        return set(_ROW.findall(" ".join(texts)))


class Sweep:
    """`recomputed` are the forward functions whose rows the `adjoint` ones read.

    The adjoint takes the multipliers from the rows "lambda" to the rows "earlier", and leaves the
    shares of the slot's other fields in the rows `collected`. A sweep `has_tangents` instead
    of an adjoint, if asked: they take the rows d_u to d_new, after the forward functions.
    """

    def __init__(self, law: LoweredLaw, axis: int, is_limited: bool, has_tangents: bool) -> None:
        step = (ShoreStep if law.water else Step)(law, axis, is_limited)
        self._law, self.axis, self._step, rules = law, axis, step, step.side_kind
        self._writer = SideWriter(law, step.stride)
        alike = defaultdict(list)
        for side in (2 * axis, 2 * axis + 1):
            if (kind := law.kinds[side]) != "periodic":
                alike[side if kind == "inflow" else kind].append(side)
        self._sides = {
            name: [
                (numbers, rule(rules(law, numbers[0], is_limited))) for numbers in alike.values()
            ]
            for name, rule in (("jumps", rules.as_jumps), ("fluxes", rules.as_fluxes))
        }
        self._multipliers: dict[str | int, Sum] = defaultdict(list)  # by row, or by field
        self.collected: dict[int, str] = {}
        self.adjoint = [] if has_tangents else self._adjoint()
        self.tangent = [
            RowFunction(
                name=f"{own.name}_tangent",
                loops=[own.tangent(law.is_moved, law.constant_inputs)],
                sides=[self._writer.tangent(*side) for side in self._sides.get(own.name, ())],
            )
            for own in (step.passes if has_tangents else ())
        ]
        self.forward = [
            RowFunction(
                name=own.name,
                loops=own.forward(),
                sides=[self._writer.forward(*side) for side in self._sides.get(own.name, ())],
            )
            for own in step.passes
        ]
        self.recomputed, needed = list[RowFunction](), rows_read(self.adjoint)
        for function in reversed(self.forward):
            if needed.intersection(function.written):
                self.recomputed.insert(0, function)
                needed |= function.read
        self.functions = [*self.forward, *self.tangent, *self.adjoint]
        self.forward_rows, self.adjoint_rows = rows_read([*self.forward, *self.tangent]), needed

    def _adjoint(self) -> list[RowFunction]:
        variables, multipliers, found = range(len(self._law.u)), self._multipliers, []
        law = self._law
        for k in variables:
            multipliers[f"new{k}"] = [(sp.S.One, Entry(f"{LATER}{k}"))]
        for own in reversed(self._step.passes):
            given = {row: multipliers[row] for row in own.outputs if multipliers[row]}
            apart = self._step.apart.get(own.name, []) if self._sides["jumps"] else []
            is_repeated = own.name != "fluxes"  # which only a source's adjoint needs
            transposed = own.transposed(
                given, law.is_moved, law.constant_inputs, apart, is_repeated
            )
            for target, terms in transposed.shares.items():
                row, offset = target if isinstance(target, Entry) else (target.name, 0)
                shifted = [(n, Entry(e.row, e.offset - offset)) for n, e in terms]
                multipliers[law.fields.get(row, row)] += shifted
                if row in apart:
                    self._writer.apart.setdefault(row, (terms[0][1].row, offset))
            loops = [transposed.loop] if transposed.loop else []
            cleared = transposed.loop.rows if transposed.loop else []
            sides = [
                self._writer.adjoint(*s, given, cleared) for s in self._sides.get(own.name, ())
            ]
            if loops:
                found.append(RowFunction(name=f"{own.name}_adjoint", loops=loops, sides=sides))
        total = Pass("total", self._step.stride)
        total.write("earlier{}", [total.summed(multipliers[f"u{k}"]) for k in variables])
        fields = sorted(key for key, terms in multipliers.items() if isinstance(key, int) and terms)
        total.write("share{}", {k: total.summed(multipliers[k]) for k in fields})
        self.collected = {k: f"share{k}" for k in fields}
        return [*found, RowFunction(name="total_adjoint", loops=total.forward(), sides=[])]


def rows_read(functions: Iterable[RowFunction]) -> set[str]:
    return {row for function in functions for row in function.read}
