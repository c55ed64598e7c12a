"""PEtab problems with closed forms, as people save them, and from the command line."""
# ruff: noqa: E501

import math
import re

import numpy as np
import pytest
from marks import slow
from models import event, reaction, sbml, write_problem
from scipy import stats
from support import ROOT, central_difference

import symlmm
from symlmm import cli
from symlmm.petab import files

pytest.importorskip("libsbml")
pytestmark = pytest.mark.usefixtures("quick_compiles")

OLD = {
    "parameter": """
        parameterId | parameterScale | lowerBound | upperBound | nominalValue | estimate | objectivePriorType | objectivePriorParameters | parameterName
        k     | log10 | 0.01 | 100 | 0.7 | 1 | parameterScaleNormal | 0;1 | <b>rate</b>
        high  | lin   | 0    | 10  | 3   | 1 | | | =1+1
        gain  | log   | 0.1  | 10  | 2   | 1
        sigma | lin   | 0.01 | 5   | 0.5 | 0""",
    "condition": "conditionId | feed | a \n rest | 0.5 | \n fed | high | \n reset | 1 | 4",
    "observable": """
        observableId | observableFormula | noiseFormula | observableTransformation | noiseDistribution
        plain | observableParameter1_plain * a | noiseParameter1_plain | lin | normal
        logged | a^2 / (1 + 0*time) | sigma | log10 | laplace""",
    "measurement": """
        observableId | preequilibrationConditionId | simulationConditionId | time | measurement | observableParameters | noiseParameters
        plain  | rest | fed   | 2   | 6.5 | gain | 0.3
        logged | rest | reset | 1.5 | 5.0
        plain  |      | fed   | inf | 4.0 | 1    | sigma
        plain  | rest | fed   | 0   | 1.5 | gain | 0.3""",
}


def model():
    return sbml({"a": 1}, {"k": 1, "feed": 0}, [reaction("r", "-> a", "feed - k * a")])


def relaxed(start, feed, k, time):
    return feed / k + (start - feed / k) * math.exp(-k * time)


def exact(k=0.7, high=3, gain=2):
    """The simulations of OLD, and its log-likelihood."""
    found = [
        gain * relaxed(0.5 / k, high, k, 2),
        relaxed(4, 1, k, 1.5) ** 2,
        high / k,
        gain * 0.5 / k,
    ]
    total = stats.norm.logpdf([6.5, 4, 1.5], np.delete(found, 1), [0.3, 0.5, 0.3]).sum()
    of_log = stats.laplace.logpdf(np.log10(5), np.log10(found[1]), 0.5) - np.log(5 * np.log(10))
    return found, total + of_log


@pytest.fixture
def problem(tmp_path):
    return write_problem(tmp_path, model(), **OLD)


def changed(problem, file, old, new):
    path = problem.with_name(file)
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    return problem


def test_the_likelihood_and_its_gradient_are_those_of_the_closed_form(problem):
    values = {"k": 0.9, "high": 3.0, "gain": 2.0}
    found, (simulations, likelihood) = symlmm.read_petab(problem).evaluate({"k": 0.9}), exact(0.9)
    np.testing.assert_allclose(found.simulations, simulations, rtol=1e-6)
    assert found.log_likelihood == pytest.approx(likelihood, rel=1e-6)
    inside = stats.norm.cdf(2) - stats.norm.cdf(-2)
    assert found.log_prior == pytest.approx(stats.norm.logpdf(np.log10(0.9)) - np.log(inside))
    for name, value in values.items():
        slope = central_difference(lambda h, n=name, v=value: exact(**values | {n: v + h})[1])
        assert found.gradient[name] == pytest.approx(slope, rel=1e-5)


@pytest.mark.slow
def test_periods_of_the_second_version(tmp_path):
    path = write_problem(
        tmp_path,
        model(),
        2,
        parameter="parameterId | lowerBound | upperBound | nominalValue | estimate \n k | 0 | 4 | 0.7 | true",
        condition="conditionId | targetId | targetValue \n on | feed | 2 * k \n more | a | a + k",
        experiment="experimentId | time | conditionId \n e | -inf | on \n e | 5 | more \n e | 6 | more",
        observable="observableId | observableFormula | noiseFormula \n seen | a | 1",
        measurement="observableId | experimentId | time | measurement \n seen | e | 7 | 0 \n seen | | 1 | 0",
    )

    def simulated(k):
        return np.array([2 + k * (np.exp(-2 * k) + np.exp(-k)), np.exp(-k)])

    found = symlmm.read_petab(path).evaluate()
    np.testing.assert_allclose(found.simulations, simulated(0.7), rtol=1e-6)
    slope = central_difference(lambda h: -(simulated(0.7 + h) ** 2).sum() / 2)
    assert (found.gradient["k"], found.log_prior) == pytest.approx((slope, -np.log(4)), rel=1e-5)


@pytest.mark.slow
def test_rates_in_a_loop_have_their_gradients(tmp_path):
    """Fifty states or more share code, in which one parameter stands for many."""
    count = range(60)
    reactions = [reaction(f"r{n}", f"a{n} ->", f"k{n} * a{n}") for n in count]
    path = write_problem(
        tmp_path,
        sbml({f"a{n}": 1 for n in count}, {f"k{n}": 1 for n in count}, reactions),
        parameter="parameterId | lowerBound | upperBound | nominalValue | estimate\n"
        + "\n".join(f"k{n} | 0 | 4 | 1 | 1" for n in count),
        condition="conditionId \n c",
        observable="observableId | observableFormula | noiseFormula \n seen | a7 + a33 | 1",
        measurement="observableId | simulationConditionId | time | measurement \n seen | c | 1 | 0",
    )
    found = symlmm.read_petab(path).evaluate().gradient
    assert [found[name] for name in ("k7", "k33", "k0")] == pytest.approx(
        [2 / np.e**2] * 2 + [0], rel=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2])
def test_a_change_of_conditions_sets_off_events_before_the_measurement(version, tmp_path):
    events = [event("u > 1", a="a + 1"), event("time >= 3", a="a + 2")]
    tables = {
        "parameter": "parameterId | lowerBound | upperBound | nominalValue | estimate \n k | 0 | 4 | 0.7 | 1",
        "observable": "observableId | observableFormula | noiseFormula \n seen | a + other | 1",
        "condition": "conditionId | u | other \n off | 0 | 9 \n on | 3",
        "measurement": "observableId | preequilibrationConditionId | simulationConditionId | time | measurement \n seen | off | on | 3 | 0",
    }
    if version == 2:
        tables |= {
            "condition": "conditionId | targetId | targetValue \n off | u | 0 \n on | u | 3",
            "experiment": "experimentId | time | conditionId \n e | -inf | off \n e | 0 | on \n e | 3 | off",
            "measurement": "observableId | experimentId | time | measurement \n seen | e | 3 | 0",
        }
    text = sbml(
        {"a": 1}, {"k": 1, "u": 0, "other": 5}, [reaction("r", "a ->", "k * a")], events=events
    )
    found = symlmm.read_petab(write_problem(tmp_path, text, version, **tables)).evaluate()
    assert found.simulations == pytest.approx([7 + np.exp(-2.1)], rel=1e-6)
    assert found.gradient["k"] == pytest.approx(found.simulations[0] * 3 * np.exp(-2.1), rel=1e-5)


SAVED = {
    "a mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "empty rows": lambda text: ("\n" + text.replace("\n", "\n\t\t\n")).encode(),
    "spaces": lambda text: text.replace("\t", " \t\u00a0").encode(),
    "words": lambda text: text.replace("noiseDistribution", "Noise distribution").encode(),
    "semicolons": lambda text: text.replace("0;1", '"0;1"').replace("\t", ";").encode(),
}


@pytest.mark.parametrize("way", [*SAVED][:2] + slow(*[*SAVED][2:]))
def test_a_spreadsheet_changes_nothing(way, problem):
    for path in problem.parent.glob("*.tsv"):
        path.write_bytes(SAVED[way](path.read_text()))
    assert symlmm.read_petab(problem).evaluate().log_likelihood == pytest.approx(
        exact()[1], rel=1e-6
    )


@pytest.mark.parametrize(
    ("file", "old", "new", "cause"),
    [
        ("measurements.tsv", "6.5", "6,5", "line 2, measurement.*decimal point"),
        ("measurements.tsv", "reset", "other", "line 3.*no condition table defines other"),
        ("measurements.tsv", "5.0", "-5", "line 3.*no logarithm"),
        ("measurements.tsv", "\tgain\t0.3", "\tgain;1\t0.3", "1 placeholders for these 2"),
        ("measurements.tsv", "\ttime", "\thour", "line 1.*lacks time"),
        ("conditions.tsv", "feed", "food", "neither the model nor an observable has food"),
        ("observables.tsv", "a^2", "__import__('os').getcwd()", "line 3.*no formula"),
        ("observables.tsv", "a^2", "(" * 5000 + "a" + ")" * 5000, "60 deep"),
        ("observables.tsv", "noiseDistribution", "noiseDistrubution", "Is noiseDistribution meant"),
        ("observables.tsv", "a^2", "b", "line 3.*has b"),
        ("parameters.tsv", "0.01\t100", "-1\t100", "line 2.*logarithmic"),
        ("problem.yaml", "model.xml", "'https://example.invalid/model.xml'", "never fetched"),
        ("problem.yaml", "problems:", "a: &a [1]\nb: *a\nproblems:", "aliases"),
        ("problem.yaml", "sbml_files: [model.xml]", "model_files: {m: {language: pysb}}", "pysb"),
        ("problem.yaml", "problems:", "extensions: {sciml: {}}\nproblems:", "sciml"),
    ],
    ids=lambda value: value[:20],
)
def test_a_fault_is_named_with_its_place(file, old, new, cause, problem):
    with pytest.raises(symlmm.InputError, match=f"{re.escape(file)}.*{cause}"):
        symlmm.read_petab(changed(problem, file, old, new))


def test_a_file_past_the_limit_is_refused(problem):
    with problem.with_name("measurements.tsv").open("ab") as file:
        file.truncate(files.MAX_BYTES + 1)
    with pytest.raises(symlmm.InputError, match="limit of 100 MB"):
        symlmm.read_petab(problem)


def test_without_the_extra_it_says_what_to_install(problem, monkeypatch):
    monkeypatch.setattr(files, "find_spec", lambda name: None)
    with pytest.raises(symlmm.SymlmmError, match=r"pip install 'symlmm\[petab\]'"):
        symlmm.read_petab(problem)


@pytest.mark.slow
def test_the_command_fits_and_overwrites_nothing_unasked(problem, capsys):
    from scipy.optimize import minimize

    command = ["fit", str(problem), "--starts", "3", "--out", str(out := problem.parent / "out")]
    assert cli.main(command) == 0
    rows = files.read_table(out / "parameters.tsv", ["nominalValue"])
    reference = minimize(
        lambda p: np.log10(p[0]) ** 2 / 2 - exact(*p)[1],
        [0.7, 3, 2],
        method="Nelder-Mead",
        tol=1e-9,
    )
    assert [row.number("nominalValue") for row in rows[:3]] == pytest.approx(reference.x, rel=2e-3)
    assert rows[1]["parameterName"] == "'=1+1"
    assert "&lt;b&gt;rate" in (page := (out / "fit.html").read_text()) and "<b>" not in page
    assert cli.main(command) == 1 and "--force" in capsys.readouterr().err
    assert cli.main([*command[:-1], str(problem.parent), "--force"]) == 1
    assert cli.main([*command, "--force"]) == 0


@pytest.mark.slow
def test_ctrl_c_keeps_the_starts_that_are_done(problem, monkeypatch):
    calls, optimize = iter(range(9)), symlmm.ControlSolver.optimize

    def interrupted(*arguments, **options):
        if next(calls) == 2:
            raise KeyboardInterrupt
        return optimize(*arguments, **options)

    monkeypatch.setattr(symlmm.ControlSolver, "optimize", interrupted)
    out = problem.parent / "out"
    assert cli.main(["fit", str(problem), "--starts", "5", "--out", str(out)]) == 130
    assert len(files.read_table(out / "starts.tsv", ["cost"])) == 2


@pytest.mark.slow
def test_petabs_own_tools_read_the_results(tmp_path):
    import petab.v1

    assert (
        cli.main(["fit", str(ROOT / "examples/receptor/problem.yaml"), "--out", str(tmp_path)]) == 0
    )
    estimates = petab.v1.get_parameter_df(tmp_path / "parameters.tsv")["nominalValue"]
    assert estimates["k_on"] == pytest.approx(0.8, rel=0.2)
    assert len(petab.v1.get_simulation_df(tmp_path / "simulations.tsv")["simulation"]) == 14


@pytest.mark.slow
@pytest.mark.parametrize("error", [0, 0.01])
def test_a_folder_is_checked_against_its_known_results(error, problem, capsys):
    problem.with_name("problem_solution.yaml").write_text(f"llh: {exact()[1] + error}")
    assert cli.main(["check-petab", str(problem.parent), "--gradients"]) == bool(error)
    assert f"{int(not error)} of 1 agree" in capsys.readouterr().out
