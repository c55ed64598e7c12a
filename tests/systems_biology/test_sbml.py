"""SBML's meanings against closed forms, and what is refused."""
# ruff: noqa: E501

import numpy as np
import pytest
import sympy as sp
from marks import slow
from models import event, mathml, reaction, rule, sbml

import symlmm

pytest.importorskip("libsbml")
pytestmark = pytest.mark.usefixtures("quick_compiles")
DECAY, E = [reaction("r", "a ->", "cell * k * a")], np.e
HALF = {"half": "lambda(x, x / 2)"}


def read(tmp_path, text):
    (path := tmp_path / "model.xml").write_text(text)
    return symlmm.read_sbml(path, horizon=2)


MEANINGS = {
    "stoichiometry": (({"a": 1, "b": 0}, {}, [reaction("r", "2 a -> 3 b", "k * a", k=1)]), {"size": 4}, "b", 1.5 * (1 - 1 / E)),
    "amount": (({"a": 1, "B": 0}, {"k": 1}, [reaction("r", "a -> B", "cell * k * a")]), {"size": 4}, "B", 4 - 4 / E**2),
    "dilution": (({"a": 1}, {"k": 1}, DECAY, [rule("rate", "cell", "1")]), {}, "a", 1 / 3 / E**2),
    "assigned size": (({"a": 1}, {"k": 1}, DECAY, [rule("assignment", "cell", "exp(time)")]), {}, "a", E**-4),
    "function": (({"a": 1}, {"k": 1, "c": 6}, DECAY), {"functions": HALF, "initial": {"a": "half(c)", "k": "half(half(c))"}}, "a", 3 / E**3),
    "algebraic": (({"a": 1}, {"free": 0}, [reaction("r", "a ->", "free")], [rule("algebraic", "", "2 * free - a")]), {}, "a", 1 / E),
    "timed event": (({"a": 1}, {"k": 1}, DECAY, [], [event("time >= 1", k="2 * k")]), {}, "a", E**-3),
    "state event": (({"a": 1}, {"k": 1}, DECAY, [], [event("a < 0.5", a="1")]), {}, "a", 4 / E**2),
    "event at the start": (({"a": 1}, {"k": 1}, DECAY, [], [event("a > 0", at_start=True, a="5")]), {}, "a", 5 / E**2),
    "no event at the start": (({"a": 1}, {"k": 1}, DECAY, [], [event("a > 0", a="5")]), {}, "a", E**-2),
    "event on the size": (({"a": 1}, {"k": 1}, DECAY, [], [event("time > 1", cell="2")]), {}, "a", 0.5 / E**2),
    "names of SymPy's": (({"a": 1}, {"I": 2, "E": 3, "gamma": 4}, [reaction("r", "a ->", "a * (I + E - gamma)")]), {}, "a", E**-2),
    "functions": (({"a": 0}, {}, [reaction("r", "-> a", "root(3, 8) + log(2, 8) + rem(-7, 4) + piecewise(1, time < 1, 0)")]), {}, "a", 5),
}  # fmt: skip


@pytest.mark.parametrize("name", [*MEANINGS][:1] + slow(*[*MEANINGS][1:]))
def test_a_model_means_what_sbml_says(name, tmp_path):
    parts, options, state, exact = MEANINGS[name]
    run = read(tmp_path, sbml(*parts, **options)).compile("bdf").simulate()
    assert run[sp.Symbol(state)][-1] == pytest.approx(exact, rel=1e-5)


def with_rate(formula, **options):
    return sbml({"a": 1}, {"k": 1}, [reaction("r", "a ->", formula)], **options)


def with_math(text):
    return with_rate("k").replace("<ci> k </ci>", text)


DOUBLING = {"f0": "lambda(x, x + k)"} | {
    f"f{n + 1}": f"lambda(x, f{n}(x) * f{n}(x))" for n in range(25)
}
ENTITY = '<!DOCTYPE sbml [<!ENTITY e SYSTEM "file:///nowhere">]>\n<sbml'
PACKAGE = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true" level='
REFUSED = {
    "delay is not": lambda: with_rate("delay(a, 1)"),
    "event's delay": lambda: sbml({"a": 1}, {}, events=[event("time > 1", f"<delay>{mathml('1')}</delay>", a="0")]),
    "priority": lambda: sbml({"a": 1}, {}, events=[event("time > 1", f"<priority>{mathml('1')}</priority>", a="0")]),
    "package comp": lambda: with_rate("k").replace("level=", PACKAGE, 1),
    "entities are never": lambda: with_rate("k").replace("<sbml", ENTITY),
    "no valid XML": lambda: with_rate("k")[:-30],
    "other is unknown": lambda: with_rate("other"),
    "through itself": lambda: sbml({"a": 1}, {"k": 1}, DECAY, [rule("assignment", "k", "k + 1")]),
    "more than 200 deep": lambda: with_math("<apply><sin/>" * 10**5 + "<ci>k</ci>" + "</apply>" * 10**5),
    "operands": lambda: with_math("<apply><plus/>" + "<ci>k</ci>" * 10**5 + "</apply>"),
    "more than 60 deep": lambda: with_rate("f(a)", functions={"f": "lambda(x, f(x))"}),
    "100,000 parts": lambda: with_rate("f25(a)", functions=DOUBLING),
}  # fmt: skip


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_simulated_is_refused_by_name(cause, tmp_path):
    with pytest.raises(symlmm.InputError, match=rf"model\.xml.*{cause}"):
        read(tmp_path, REFUSED[cause]())


def test_a_tower_of_powers_is_not_worked_out_exactly(tmp_path):
    problem = read(tmp_path, with_rate("a / 9^(9^(9^9))"))
    assert problem.dynamics[sp.Symbol("a")] == 0
