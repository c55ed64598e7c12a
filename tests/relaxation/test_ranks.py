import shutil
import sysconfig

import pytest
from support import python

pytestmark = pytest.mark.usefixtures("quick_compiles")
MPIEXEC = shutil.which("mpiexec", path=sysconfig.get_path("scripts")) or "mpiexec"


def launch(ranks, *functions, check=True):
    script = "from relaxation import on_ranks\n" + "".join(
        f"on_ranks.{name}()\n" for name in functions
    )
    script += "import os; os.write(1, b'done ')"
    return python(script, MPIEXEC, "-n", str(ranks), check=check)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_ranks_agree_with_one_process(ranks):
    result = launch(ranks, "same_results", "limited_law", "optimization", "errors_reach_every_rank")
    assert result.stdout.split() == ["done"] * ranks


@pytest.mark.slow
def test_ranks_share_fields_controls_and_gauges():
    assert launch(3, "fields_controls_and_gauges").stdout.split() == ["done"] * 3


@pytest.mark.slow
def test_two_ranks_optimize_as_one_process_does():
    assert launch(2, "optimization", "least_squares", "shorelines").stdout.split() == ["done"] * 2


@pytest.mark.slow
def test_an_uncaught_error_on_one_rank_ends_all():
    result = launch(2, "crash", check=False)
    assert result.returncode != 0 and "the user's own bug" in result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.parametrize("function", ["ctrl_c", "an_error_in_any_exchange"])
def test_a_sweep_ends_on_all_ranks_and_the_next_one_works(ranks, function):
    result = launch(ranks, function)
    assert result.stdout.split() == ["done"] * ranks and "Traceback" not in result.stderr


@pytest.mark.slow
def test_mpi_does_not_run_out_of_communicators():
    assert launch(2, "thousands_of_solvers").stdout.split() == ["done"] * 2


@pytest.mark.slow
def test_an_exit_on_one_rank_ends_all():
    result = launch(2, "one_exits", check=False)
    assert result.returncode != 0 and "Rank 0 has exited" in result.stderr  # in the reversed order


@pytest.mark.slow
def test_an_exit_on_all_ranks_keeps_its_code():
    result = launch(2, "all_exit", check=False)
    assert (result.returncode, result.stdout.split(), result.stderr) == (3, ["done"] * 2, "")
