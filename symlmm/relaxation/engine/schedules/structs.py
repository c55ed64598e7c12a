"""The values of the kernel's structs, for cffi and for exported C alike."""

from dataclasses import asdict
from typing import TypeAlias

from symlmm.codegen.render import Constant
from symlmm.relaxation.engine.kernel import Tape
from symlmm.relaxation.engine.schedules.discretization import Discretization
from symlmm.relaxation.engine.schedules.layout import Layout
from symlmm.relaxation.engine.schedules.relaxed import RelaxedDiscretization
from symlmm.relaxation.engine.schedules.timeline import Segment, Stage
from symlmm.relaxation.statement.grid import Grid, Inflow
from symlmm.types import ADJOINTS

Struct: TypeAlias = dict[str, Constant]
SegmentStruct: TypeAlias = tuple[Struct, list[Struct]]  # its numbers, and its stages

CHECK_PERIOD = 32  # steps
_BOUNDARIES = ("periodic", "wall", "outflow", Inflow, "open")


def boundary_codes(grid: Grid) -> list[int]:
    sides = [Inflow if isinstance(side, Inflow) else side for axis in grid.sides for side in axis]
    return [_BOUNDARIES.index(side) for side in sides]


def problem_fields(run: Discretization, layout: Layout, slab: tuple[int, int]) -> Struct:
    """The kernel's problem, but for its schedules."""
    grid, bounds = run.grid, {}
    if isinstance(run, RelaxedDiscretization):
        bounds = {"speed": float(run.model.speed), "diffusivity": run.model.diffusivity}
        bounds["headroom"] = run.safe_headroom(layout.tape != Tape.NONE)
    return {
        "epsilon": run.epsilon,
        "parameters": [*run.model.parameters.values(), *run.slowness] or [0.0],
        "check_period": CHECK_PERIOD,
        "cells": grid.shape,
        "steps": run.steps,
        "lower": grid.lower,
        "spacing": grid.spacing,
        "dt": run.dt,
        "boundary": boundary_codes(grid),
        "shifts": run.shifts.tolist(),
        "is_aligned": int(run.is_aligned),
        "ghosts": run.ghosts,
        "reach": run.regular_reach,
        **asdict(layout),
        "first_row": slab[0],
        "row_count": slab[1],
        "pieces": run.spline.intervals,
        "degree": run.spline.degree,
        **bounds,
    }


def schedule_fields(run: Discretization) -> dict[str, list[SegmentStruct]]:
    """The kernel's three lists of segments."""
    regular = [(term.slot, term.weight, term.lag) for term in run.timeline.regular[0].terms]

    def stage_fields(stage: Stage, depth: int) -> Struct:
        terms = [(term.slot, term.weight, term.lag, int(term.is_linear)) for term in stage.terms]
        is_regular = [(slot, weight, abs(lag)) for slot, weight, lag, _ in terms] == regular
        is_regular &= stage.implicit > 0 and stage.slot == run.scheme.steps
        is_regular &= not (stage.closes and run.model.steady)
        return {
            "slot": stage.slot,
            "regular": int(is_regular and run.is_aligned),
            "depth": depth,
            "implicit": stage.implicit,
            "ahead": stage.ahead,
            "late": stage.late,
            "opens": int(stage.opens),
            "closes": int(stage.closes),
            "quadrature": stage.quadrature,
            "time": stage.time,
            "term_count": len(terms),
            "terms": terms or [(0, 0.0, 0.0, 0)],
            "row_count": len(stage.tape),
            "rows": [row for row, _ in stage.tape],
            "row_weights": [weight for _, weight in stage.tape],
        }

    def segment_fields(segment: Segment) -> SegmentStruct:
        depths, reach = run.margins(segment.stages)
        numbers: Struct = {
            **{key: getattr(segment, key) for key in ("first", "last", "row", "rows")},
            "reach": reach,
            "stage_count": len(depths),
        }
        return numbers, list(map(stage_fields, segment.stages, depths))

    names = ("forward", *ADJOINTS)
    return {name: list(map(segment_fields, getattr(run.timeline, name))) for name in names}
