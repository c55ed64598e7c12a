"""The classical families. Each is a pattern; the order conditions supply the numbers."""

import re
from functools import lru_cache

from symlmm import arguments
from symlmm.errors import InputError
from symlmm.schemes import conditions
from symlmm.schemes.scheme import Scheme


def derive_scheme(a: conditions.Pattern, b: conditions.Pattern) -> Scheme:
    """The scheme of highest order with this pattern: None is solved for, a symbol stays free.

    The highest order is often not zero-stable; check `is_zero_stable`.

    >>> derive_scheme(a=(None, None), b=(None, 0, 0))
    Scheme(a=(-4/3, 1/3), b=(2/3, 0, 0))
    """
    return Scheme(*conditions.complete(arguments.sequence(a, "a"), arguments.sequence(b, "b")))


def _steps(steps: int, fewest: int) -> int:
    return arguments.integer(steps, "The number of steps", fewest, conditions.MAX_STEPS)


def bdf(steps: int) -> Scheme:
    """Backward differentiation: implicit, of order `steps`, zero-stable up to 6 steps."""
    s = _steps(steps, 1)
    return derive_scheme([None] * s, [None] + [0] * s)


def adams_bashforth(steps: int) -> Scheme:
    """Explicit Adams, of order `steps`. Not for stiff problems."""
    s = _steps(steps, 1)
    return derive_scheme([-1] + [0] * (s - 1), [0] + [None] * s)


def adams_moulton(steps: int) -> Scheme:
    """Implicit Adams, of order `steps` + 1; one step is the trapezoidal rule."""
    s = _steps(steps, 1)
    return derive_scheme([-1] + [0] * (s - 1), [None] * (s + 1))


def nystrom(steps: int) -> Scheme:
    """Explicit, from y[n-1]; two steps are the leapfrog rule. Unstable on decaying solutions."""
    s = _steps(steps, 2)
    return derive_scheme([0, -1] + [0] * (s - 2), [0] + [None] * s)


def milne_simpson(steps: int) -> Scheme:
    """Implicit, from y[n-1]; two steps are Simpson's rule. Unstable on decaying solutions."""
    s = _steps(steps, 2)
    return derive_scheme([0, -1] + [0] * (s - 2), [None] * (s + 1))


def ssp2(steps: int) -> Scheme:
    """The explicit second-order scheme with the largest SSP coefficient, (s − 2)/(s − 1)."""
    s = _steps(steps, 3)
    return derive_scheme([None] + [0] * (s - 2) + [None], [0, None] + [0] * (s - 1))


_FAMILIES = {
    "bdf": bdf,
    "ab": adams_bashforth,
    "adamsbashforth": adams_bashforth,
    "am": adams_moulton,
    "adamsmoulton": adams_moulton,
    "nystrom": nystrom,
    "ms": milne_simpson,
    "milnesimpson": milne_simpson,
    "ssp": ssp2,
}


def as_scheme(scheme: Scheme | str) -> Scheme:
    """A scheme, given itself or a name such as "bdf3" or "AM(4)"."""
    if isinstance(scheme, Scheme):
        return scheme
    if not isinstance(scheme, str):
        raise InputError(f"scheme must be a Scheme or a name such as 'bdf2', not {scheme!r}.")
    return _named(scheme)


@lru_cache
def _named(name: str) -> Scheme:
    if name.strip().lower() == "trapezoidal":
        return adams_moulton(1)
    match = re.fullmatch(
        r"([a-z]+)(?:(\d{1,9})|\((\d{1,9})\))", re.sub(r"[\s_-]", "", name.lower())
    )
    if match is None or match[1] not in _FAMILIES:
        raise InputError(
            f"Unknown scheme {name!r}. A name is a family (bdf, ab, am, nystrom, ms, ssp) and "
            "a number of steps, as in 'bdf3' or 'AM(4)'; or 'trapezoidal'."
        )
    return _FAMILIES[match[1]](int(match[2] or match[3]))
