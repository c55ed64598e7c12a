import pickle

import numpy as np
import pytest
import sympy as sp
from scipy.interpolate import CubicSpline

import symlmm
from symlmm.relaxation.engine.costs.density import Density

t = sp.Symbol("t")
TIMES, VALUES = np.array([-1, 0, 0.5, 3, 4]), np.array([2, 1, 4, 0, -1])
PLACES = np.array([-9, -1, -0.3, 0, 0.4, 2.2, 3.9, 4, 1e300])
PEERS = {
    "linear": lambda x: np.interp(x, TIMES, VALUES),
    "hold": lambda x: VALUES[np.maximum((x[:, None] >= TIMES).sum(axis=1) - 1, 0)],
    "cubic": lambda x: CubicSpline(TIMES, VALUES)(np.clip(x, -1, 4)),
}


def test_numpy_sympy_and_c_agree_with_peers():
    tables = {kind: symlmm.Table(TIMES, VALUES, kind) for kind in PEERS}
    for kind, table in tables.items():
        np.testing.assert_allclose(table(PLACES), PEERS[kind](PLACES), atol=1e-13)
        assert float(table(2 * t).subs(t, 1.1)) == pytest.approx(table(2.2))
    compiled = Density(sum(table(t) for table in tables.values()), [t], [])

    def peers(x):
        return sum(peer(np.array([x]))[0] for peer in PEERS.values())

    for x in PLACES:
        found = compiled([np.array([x])], [])
        assert found.total == pytest.approx(peers(x))
        slope = (peers(x + 1e-7) - peers(x)) / 1e-7
        assert found.by_fields[0, 0] == pytest.approx(slope, abs=1e-5)
    assert np.isnan(compiled([np.array([np.nan])], []).total)


def test_a_formula_keeps_its_tables_apart_and_prints():
    one, other = symlmm.Table([0, 1], [0, 1]), symlmm.Table(range(2), (0, 3))
    formula = pickle.loads(pickle.dumps(one(t) - other(t) + one(t)))
    assert float(formula.subs(t, 0.5)) == -0.5 and float(formula.diff(t).subs(t, 0.5)) == -1
    assert str(one(t).diff(t)) == "table'(t)" and "table" in sp.latex(one(t) ** 2)
    assert sp.simplify(one(t) ** 2 / one(t)) == one(t) and symlmm.Table([1], [7])(t).diff(t) == 0


@pytest.mark.parametrize(
    "times, values, kind, message",
    [
        ([0, 2, 1], [1, 2, 3], "linear", "1 at index 2 follows 2. Sort"),
        ([0, 1, 1], [1, 2, 3], "hold", "index 2 is repeated"),
        ([0, 1], [1, np.nan], "linear", "values is NaN at index 1"),
        ([0, 1], [1, 2, 3], "linear", "2 times but 3 values"),
        ([], [], "linear", "non-empty"),
        ([0, 1], [1, 2], "nearest", "kind must be one of"),
        ([0, 1e-320], [0, 1], "linear", "slope is infinite"),
    ],
)
def test_bad_data_are_refused(times, values, kind, message):
    with pytest.raises(symlmm.InputError, match=message):
        symlmm.Table(times, values, kind)
