"""The whole paper, through the command."""

import json
import re

import numpy as np
import pytest

from symlmm.cli import main
from symlmm.paper import control
from symlmm.paper.section import published

ROUND_OFF = {"discrete": 1e-15, "continuous": 1e-15, "state": 3e-11, "multiplier": 2e-9}


@pytest.mark.slow
def test_the_command_reproduces_the_tables_and_draws_the_figures(tmp_path, capsys):
    assert main(["paper", "--out", str(tmp_path)]) == 0
    ours, entries = json.loads((tmp_path / "results.json").read_text()), 0
    for table in ("table1", "table2", "table3"):
        for scheme, columns in published(table).items():
            assert ours[table][scheme].keys() == columns.keys()
            for column in columns.keys() - {"N"}:
                found, printed = ours[table][scheme][column], columns[column]
                np.testing.assert_allclose(found, printed, rtol=1e-5, atol=ROUND_OFF[column])
                entries += len(printed)
    assert entries == 96
    assert (
        np.array(ours["table4"]["bdf2"]["error"])
        <= 1.1 * np.array(published("table4")["bdf2"]["error"])
    ).all()

    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count('src="data:image/png') == len(list(tmp_path.glob("*.png"))) == 4
    assert not re.search(r"https?://|<script", page) and "<th>true order</th>" in page
    assert "2.03478e-02  2.03478e-02  2.11" in capsys.readouterr().out


@pytest.mark.slow
def test_broadwell_control():
    reductions = [float(table.rows[0][3]) for table in control.broadwell().tables]
    assert reductions[0] >= 100 and reductions[1] >= 1e6


@pytest.mark.parametrize("name", ["table9", "<b>"])
def test_an_unknown_experiment(name, tmp_path, capsys):
    assert main(["paper", name, "--out", str(tmp_path / "out")]) == 1
    assert "'table1'" in capsys.readouterr().err and not (tmp_path / "out").exists()
