"""Small SBML models and PEtab problems, written from short descriptions."""

import re
from pathlib import Path


def mathml(formula):
    import libsbml

    text = libsbml.writeMathMLToString(libsbml.parseL3Formula(formula))
    return re.sub(r"<\?xml.*?\?>|\n *", "", text)


def _listed(kind, items):
    return f"<listOf{kind}>\n" + "\n".join(items) + f"\n</listOf{kind}>\n" if items else ""


def _references(kind, side):
    terms = re.findall(r"(\d*) *([A-Za-z]\w*)", side)
    pattern = '<speciesReference species="{1}" stoichiometry="{0}" constant="true"/>'
    return _listed(kind, [pattern.format(count or 1, name) for count, name in terms])


def reaction(name, arrow, rate, **own):
    left, right = arrow.split("->")
    local = _listed(
        "LocalParameters", [f'<localParameter id="{k}" value="{v}"/>' for k, v in own.items()]
    )
    sides = _references("Reactants", left) + _references("Products", right)
    law = f"<kineticLaw>{mathml(rate)}{local}</kineticLaw>"
    return f'<reaction id="{name}" reversible="false">\n{sides}{law}\n</reaction>'


def rule(kind, variable, formula):
    target = f' variable="{variable}"' if variable else ""
    return f"<{kind}Rule{target}>{mathml(formula)}</{kind}Rule>"


def event(trigger, extra="", at_start=False, **changes):
    settings = [
        f'<eventAssignment variable="{k}">{mathml(v)}</eventAssignment>' for k, v in changes.items()
    ]
    return (
        '<event useValuesFromTriggerTime="true"><trigger persistent="true" '
        f'initialValue="{str(not at_start).lower()}">{mathml(trigger)}</trigger>{extra}'
        f"{_listed('EventAssignments', settings)}</event>"
    )


def sbml(
    species, parameters, reactions=(), rules=(), events=(), size=1, initial=None, functions=None
):
    """All in the compartment `cell`. A species in capitals is an amount."""
    changing = " ".join([*rules, *events])

    def constant(name):
        is_moved = f'variable="{name}"' in changing or name.startswith("free")
        return f'constant="{str(not is_moved).lower()}"'

    def declared(name, value):
        kind = "Amount" if name.isupper() else "Concentration"
        return (
            f'<species id="{name}" compartment="cell" initial{kind}="{value}" constant="false" '
            f'hasOnlySubstanceUnits="{str(name.isupper()).lower()}" boundaryCondition="false"/>'
        )

    lists = {
        "FunctionDefinitions": [
            f'<functionDefinition id="{k}">{mathml(v)}</functionDefinition>'
            for k, v in (functions or {}).items()
        ],
        "Compartments": [
            f'<compartment id="cell" size="{size}" spatialDimensions="3" {constant("cell")}/>'
        ],
        "Species": [declared(*pair) for pair in species.items()],
        "Parameters": [
            f'<parameter id="{k}" value="{v}" {constant(k)}/>' for k, v in parameters.items()
        ],
        "InitialAssignments": [
            f'<initialAssignment symbol="{k}">{mathml(v)}</initialAssignment>'
            for k, v in (initial or {}).items()
        ],
        "Rules": rules,
        "Reactions": reactions,
        "Events": events,
    }
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">\n'
        f'<model id="model">\n{"".join(map(_listed, lists, lists.values()))}</model>\n</sbml>\n'
    )


def write_problem(folder, model, version=1, **tables):
    """In the tables' text, bars stand for tabs. Returns the YAML file's path."""
    Path(folder, "model.xml").write_text(model)
    for kind, text in tables.items():
        rows = (
            "\t".join(cell.strip() for cell in row.split("|")) for row in text.strip().split("\n")
        )
        Path(folder, f"{kind}s.tsv").write_text("\n".join(rows) + "\n")
    files = [
        f"{kind}_files: [{kind}s.tsv]" for kind in tables if version == 2 or kind != "parameter"
    ]
    lines = ["model_files: {model: {location: model.xml, language: sbml}}", *files]
    if version == 1:
        lines = ["parameter_file: parameters.tsv", "problems:", "- sbml_files: [model.xml]"]
        lines += [f"  {line}" for line in files]
    (path := Path(folder, "problem.yaml")).write_text(
        "\n".join([f"format_version: {version}", *lines, ""])
    )
    return path
