import pytest


def slow(*cases):
    """Cases of a parametrized test that `make test` leaves out. A tuple holds several arguments."""
    return [
        pytest.param(*(case if isinstance(case, tuple) else [case]), marks=pytest.mark.slow)
        for case in cases
    ]
