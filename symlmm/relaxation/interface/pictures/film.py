"""A run's snapshots as a film."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from symlmm import drawing
from symlmm.errors import InputError
from symlmm.relaxation.interface.pictures import scenes
from symlmm.relaxation.statement.grid import Grid
from symlmm.types import Array, Variable

if TYPE_CHECKING:
    from matplotlib.animation import AbstractMovieWriter

_BY_PILLOW, _BY_FFMPEG = (".gif", ".webp", ".apng"), (".mp4", ".webm", ".mkv", ".mov", ".avi")


def write(
    path: Path,
    fps: int,
    grid: Grid,
    times: Array,
    snapshots: Mapping[Variable, Array],
    shore: scenes.Shore | None,
) -> None:
    """A film that is there already stays until the new one is whole."""
    from matplotlib import pyplot

    writer = _writer(path.suffix.lower(), fps)
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(
            f"The film cannot be written to {path}; name a file in an existing folder."
        )
    figure, (row,) = drawing.panels(1, len(snapshots))
    try:
        shows = []
        for axes, (key, frames) in zip(row, snapshots.items(), strict=True):
            if shore and key == shore.depth:
                shows.append(scenes.water(axes, grid, shore, frames, slice(len(times))))
            else:
                shows.append(scenes.field(axes, grid, frames))
            axes.set(title="water level" if shore and key == shore.depth else drawing.label(key))
        clock = figure.suptitle("t")
        figure.draw_without_rendering()
        figure.set_layout_engine("none")
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            with writer.saving(figure, draft := Path(folder, f"film{path.suffix.lower()}"), 100):
                for k, time in enumerate(times):
                    for show in shows:
                        show(k)
                    clock.set_text(f"t = {time:.4g}")
                    writer.grab_frame()
            os.replace(draft, path)
    finally:
        pyplot.close(figure)


def _writer(suffix: str, fps: int) -> AbstractMovieWriter:
    from matplotlib import animation

    if suffix in _BY_PILLOW:
        return animation.PillowWriter(fps=fps)
    if suffix == ".html":
        return animation.HTMLWriter(fps=fps, embed_frames=True, embed_limit=float("inf"))
    if suffix not in _BY_FFMPEG:
        known = ", ".join([*_BY_PILLOW, ".html", *_BY_FFMPEG])
        raise InputError(f"A film's name must end in one of {known}, not {suffix!r}.")
    if not animation.FFMpegWriter.isAvailable():
        raise InputError(f"A {suffix} film needs ffmpeg on the PATH. Install it, or write a .gif.")
    return animation.FFMpegWriter(fps=fps, codec="vp9" if suffix == ".webm" else None)
