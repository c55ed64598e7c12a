"""The one judge of success. A search only measures where it stands, and says why it ended.

A small gradient proves nothing, since it has units. The measure is the gap: what a local model of
the cost still expects to gain.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from symlmm.errors import IntegrationError

FEASIBLE = 1e-6  # a constraint that is missed by no more than this share of its size is met
STALLED_GAP = 1e-5  # of the cost's size: good enough where no step gains anything
SMOOTH = "Are all formulas smooth?"


class Stop(Exception):
    """Ends a search from wherever it is. The `reason` is a sentence."""

    def __init__(self, reason: str, *, by_user: bool = False) -> None:
        self.reason, self.by_user = reason, by_user

    def __reduce__(self) -> tuple[type["Stop"], tuple[str], dict[str, bool]]:
        return Stop, (self.reason,), {"by_user": self.by_user}

    @classmethod
    def interrupted(cls, result: str = "the best point so far") -> "Stop":
        return cls(f"Interrupted; this is {result}.", by_user=True)

    @classmethod
    def stalled(cls, how: str, gap: float, failure: IntegrationError | None) -> "Stop":
        promise = f", though the gradient promises a gain of {gap:.1g}" * math.isfinite(gap)
        advice = "Or keep the unknowns from there, by their bounds."
        cause = f"A trial step failed: {failure} {advice}" if failure else SMOOTH
        return cls(f"{how}{promise}. {cause}")


@dataclass(frozen=True, kw_only=True)
class MeshError:
    """What refinement has found out about a mesh."""

    intervals: int
    error: float  # of the cost, relative to its size
    violation: float = 0.0  # between the knots, in the user's units


@dataclass(frozen=True, kw_only=True)
class Findings:
    """What is measured at a point. The first three are in the cost's units."""

    gap: float = math.inf
    allowed: float = 0.0  # by the tolerance
    noise: float = 0.0  # what errors can hide, once no step gains anything
    is_settled: bool = False  # whether the model's step is slight, as where the cost tends to 0
    violation: float = 0.0  # of the worst constraint, as a share of its size
    violated: str = ""  # a sentence that names it
    is_level: bool = False  # whether the cost, though not 0, changes with nothing
    unresolved: str | None = None  # why the steps in time cannot be trusted here
    mesh: MeshError | None = None
    remark: str = ""  # for a minimum

    @property
    def is_minimum(self) -> bool:
        """Of the discrete problem."""
        is_stationary = self.is_settled or self.gap <= max(self.allowed, self.noise)
        return is_stationary and self.violation <= FEASIBLE


End: TypeAlias = tuple[Findings, Stop | None]


def end_of(search: Callable[[], End]) -> End:
    """A search that is cut short, by Ctrl-C too, has found nothing."""
    try:
        return search()
    except Stop as early:
        return Findings(), early
    except KeyboardInterrupt:
        return Findings(), Stop.interrupted()


def judge(findings: Findings, stop: Stop | None) -> tuple[bool, str]:
    """Success, and the message. `stop` is why the search ended, if not of its own accord."""
    violated = f" {findings.violated}".rstrip() if findings.violation > FEASIBLE else ""
    if stop and stop.by_user:
        return False, stop.reason + violated
    if not findings.is_minimum:
        reason = (stop or Stop.stalled("no step lowers the cost", findings.gap, None)).reason
        return False, f"Not converged: {reason}{violated}"
    if findings.unresolved:
        return False, f"Not converged. {findings.unresolved}"
    if findings.is_level:
        return False, (
            "Not converged: here the cost does not change with any of the variables. Start from a "
            "guess at which they matter."
        )
    if mesh := findings.mesh:
        error = f"about {mesh.error:.0e}" if mesh.error else "0"
        within = f"Converged on {mesh.intervals:,} intervals: the cost's relative error is {error}."
    else:
        within = f"Converged: the cost is within {findings.gap:.1g} of a local minimum."
    return True, f"{within} {findings.remark}".rstrip()
