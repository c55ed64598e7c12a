"""An SBML file as plain data. What symlmm cannot simulate is refused here, by name."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn
from xml.parsers import expat

from symlmm.errors import InputError
from symlmm.petab.files import read_text
from symlmm.petab.mathml import tree_of
from symlmm.petab.trees import Call, FormulaError, Tree

if TYPE_CHECKING:
    import libsbml

MAX_XML_DEPTH, MAX_OPERANDS = 200, 5000  # libsbml recurses over both
_ONLY_PICTURES = ("layout", "render", "groups", "l3v2extendedmath")


@dataclass(frozen=True)
class Species:
    compartment: str
    is_concentration: bool  # whether its name stands for that, and not for its amount
    reacts: bool
    factor: Tree  # from a reaction's extent to its amount


@dataclass(frozen=True)
class Reaction:
    rate: Tree
    changes: list[tuple[str, Tree]]  # each species, and its signed stoichiometry


@dataclass(frozen=True)
class ModelEvent:
    name: str
    trigger: Tree
    assignments: dict[str, Tree]
    fires_at_start: bool  # if its trigger is true there
    uses_old_values: bool  # from before all events of the same time


@dataclass
class Model:
    """`values` has every quantity, with a tree for its plain initial value if it has one. A
    reaction's own parameter is named "reaction.parameter"."""

    path: Path
    values: dict[str, Tree | None] = field(default_factory=dict)
    variable: set[str] = field(default_factory=set)  # those not declared constant
    species: dict[str, Species] = field(default_factory=dict)
    reactions: dict[str, Reaction] = field(default_factory=dict)
    functions: dict[str, tuple[list[str], Tree]] = field(default_factory=dict)
    initial: dict[str, Tree] = field(default_factory=dict)
    assigned: dict[str, Tree] = field(default_factory=dict)
    rates: dict[str, Tree] = field(default_factory=dict)
    equations: list[Tree] = field(default_factory=list)
    events: list[ModelEvent] = field(default_factory=list)


def read_model(path: Path) -> Model:
    import libsbml

    text = '<?xml version="1.0" encoding="UTF-8"?>' + re.sub(
        r"\A(\s*)<\?xml[^>]*\?>", r"\1", read_text(path)
    )
    _screen(path, text)
    document = libsbml.readSBMLFromString(text)
    for k in range(document.getNumPlugins()):
        name = document.getPlugin(k).getPackageName()
        if name not in _ONLY_PICTURES:
            raise InputError(f"{path} uses SBML's package {name}, which is not supported.")
    for error in (document.getError(k) for k in range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            raise InputError(
                f"{path}, line {error.getLine()}: {' '.join(error.getMessage().split())[-300:]}"
            )
    if document.getModel() is None:
        raise InputError(f"{path} holds no SBML model.")
    return _Reader(path, document.getModel()).model


def _screen(path: Path, text: str) -> None:
    """Before libsbml sees it."""
    parser, counts = expat.ParserCreate(), [0]

    def refuse(fault: str) -> NoReturn:
        raise InputError(f"{path}, line {parser.CurrentLineNumber}: {fault}")

    def enter(name: str, attributes: dict[str, str]) -> None:
        counts[-1] += 1
        counts.append(0 if name.endswith("apply") else -(2**62))
        if len(counts) > MAX_XML_DEPTH:
            refuse(f"it is nested more than {MAX_XML_DEPTH} deep, which is the limit.")
        if counts[-2] > MAX_OPERANDS:
            refuse(f"an operator has more than {MAX_OPERANDS:,} operands, which is the limit.")

    parser.StartDoctypeDeclHandler = lambda *_: refuse(
        "SBML has no DOCTYPE, and entities are never expanded."
    )
    parser.StartElementHandler, parser.EndElementHandler = enter, lambda _: counts.pop()
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(f"{path} is no valid XML: {error}.") from None


class _Reader:
    def __init__(self, path: Path, source: "libsbml.Model") -> None:
        self.model = model = Model(path)
        self._source = source
        for each in source.getListOfCompartments():
            is_one = source.getLevel() == 1 or each.getSpatialDimensionsAsDouble() == 0
            self._declare(each, each.getSize() if each.isSetSize() else 1.0 if is_one else None)
        for each in source.getListOfParameters():
            self._declare(each, each.getValue() if each.isSetValue() else None)
        for each in source.getListOfSpecies():
            self._species(each)
        for each in source.getListOfFunctionDefinitions():
            names = [each.getArgument(k).getName() for k in range(each.getNumArguments())]
            model.functions[each.getId()] = names, self._tree(each, each.getBody())
        for each in source.getListOfReactions():
            self._reaction(each)
        for each in source.getListOfInitialAssignments():
            self._define(model.initial, each.getSymbol(), each)
        for each in source.getListOfRules():
            if each.isAlgebraic():
                model.equations.append(self._tree(each, each.getMath()))
            else:
                self._define(
                    model.rates if each.isRate() else model.assigned, each.getVariable(), each
                )
        for number, each in enumerate(source.getListOfEvents(), start=1):
            self._event(each, each.getId() or f"number {number}")
        for each in source.getListOfConstraints():
            self._fail(each, "SBML's constraints are not supported. Remove them")

    def _fail(self, element: "libsbml.SBase", fault: object) -> NoReturn:
        name = " ".join(filter(None, (element.getElementName(), element.getId()[:60])))
        raise InputError(f"{self.model.path}, line {element.getLine()}, {name}: {fault}.")

    def _tree(self, element: "libsbml.SBase", node: "libsbml.ASTNode | None") -> Tree:
        try:
            return tree_of(node)
        except FormulaError as error:
            self._fail(element, error)

    def _declare(self, element: "libsbml.SBase", value: Tree | None, name: str = "") -> None:
        if (name := name or element.getId()) in self.model.values or name in self.model.reactions:
            self._fail(element, "this name is taken twice")
        self.model.values[name] = None if value != value else value  # NaN is none
        if not element.getConstant():
            self.model.variable.add(name)

    def _define(self, kind: dict[str, Tree], name: str, element: "libsbml.SBase") -> None:
        model = self.model
        if name not in model.values:
            self._fail(element, f"the model has no {name}")
        if name in kind or (
            kind is not model.initial and (name in model.rates or name in model.assigned)
        ):
            self._fail(element, f"{name} is defined twice")
        kind[name] = self._tree(element, element.getMath())

    def _species(self, each: "libsbml.Species") -> None:
        home = self._source.getCompartment(each.getCompartment())
        if home is None:
            self._fail(each, f"the model has no compartment {each.getCompartment()}")
        is_concentration = (
            not each.getHasOnlySubstanceUnits() and home.getSpatialDimensionsAsDouble() != 0
        )
        value: Tree | None = None
        if each.isSetInitialConcentration():
            value = each.getInitialConcentration()
            value = value if is_concentration else Call("*", (value, home.getId()))
        elif each.isSetInitialAmount():
            value = each.getInitialAmount()
            value = (
                Call("*", (value, Call("inverse", (home.getId(),)))) if is_concentration else value
            )
        self._declare(each, value)
        reacts = not (each.getBoundaryCondition() or each.getConstant())
        factor = each.getConversionFactor() or self._source.getConversionFactor() or 1.0
        self.model.species[each.getId()] = Species(home.getId(), is_concentration, reacts, factor)

    def _reaction(self, each: "libsbml.Reaction") -> None:
        if each.isSetFast() and each.getFast():
            self._fail(each, "fast reactions are not supported")
        if (law := each.getKineticLaw()) is None:
            self._fail(each, "it has no kinetic law")
        if each.getId() in self.model.reactions or each.getId() in self.model.values:
            self._fail(each, "this name is taken twice")
        own = {}
        for parameter in (law.getParameter(k) for k in range(law.getNumParameters())):
            name = own[parameter.getId()] = f"{each.getId()}.{parameter.getId()}"
            self.model.values[name] = parameter.getValue() if parameter.isSetValue() else None
        changes: list[tuple[str, Tree]] = []
        for sign, references in (
            (-1.0, each.getListOfReactants()),
            (1.0, each.getListOfProducts()),
        ):
            for reference in references:
                if reference.getSpecies() not in self.model.species:
                    self._fail(each, f"the model has no species {reference.getSpecies()}")
                changes.append(
                    (reference.getSpecies(), Call("*", (sign, self._stoichiometry(reference))))
                )
        rate = _renamed(self._tree(each, law.getMath()), own)
        self.model.reactions[each.getId()] = Reaction(rate, changes)

    def _stoichiometry(self, reference: "libsbml.SpeciesReference") -> Tree:
        if reference.isSetStoichiometryMath():
            return self._tree(reference, reference.getStoichiometryMath().getMath())
        value = reference.getStoichiometry() / reference.getDenominator()
        if reference.isSetId() and reference.getLevel() > 2:
            self._declare(reference, value)
            return str(reference.getId())
        if value != value:
            self._fail(reference, f"the stoichiometry of {reference.getSpecies()} is not set")
        return float(value)

    def _event(self, each: "libsbml.Event", name: str) -> None:
        if each.isSetDelay() and self._tree(each, each.getDelay().getMath()) != 0:
            self._fail(each, "an event's delay is not supported")
        if each.isSetPriority():
            self._fail(each, "an event's priority is not supported")
        if (trigger := each.getTrigger()) is None:
            self._fail(each, "it has no trigger")
        assignments: dict[str, Tree] = {}
        for one in each.getListOfEventAssignments():
            if (
                target := one.getVariable()
            ) not in self.model.values or target in self.model.assigned:
                self._fail(each, f"it sets {target}, which the model lacks or a rule defines")
            assignments[target] = self._tree(each, one.getMath())
        condition = self._tree(each, trigger.getMath())
        flags = (not trigger.getInitialValue(), each.getUseValuesFromTriggerTime())
        self.model.events.append(ModelEvent(name, condition, assignments, *flags))


def _renamed(tree: Tree, names: dict[str, str]) -> Tree:
    if isinstance(tree, Call) and names:
        return Call(tree.operator, tuple(_renamed(operand, names) for operand in tree.operands))
    return names.get(tree, tree) if isinstance(tree, str) else tree
