"""Settings for the tests and the doctests alike."""

import os
import sys
import tempfile

import pytest

os.environ["MPLBACKEND"] = "agg"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_configure(config):
    """One fresh kernel cache for the whole run, shared by its workers and subprocesses."""
    if "SYMLMM_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="symlmm-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["SYMLMM_CACHE_DIR"] = folder.name


@pytest.fixture(scope="module")
def quick_compiles():
    """For files that build many kernels to test what does not depend on the compiler.

    `make test` sets this flag for all files. In `make test-all` the gradient, plane, expression,
    export and paper tests keep the flags that users get. -O0 compiles no faster, and runs slower.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SYMLMM_CFLAGS", "-Og")
        yield


@pytest.fixture
def shipped_flags(monkeypatch):
    """The flags that users get, even in `make test`."""
    monkeypatch.delenv("SYMLMM_CFLAGS", raising=False)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
