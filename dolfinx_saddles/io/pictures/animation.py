"""A flow as an animated GIF."""

import base64
import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...support.errors import boolean, finite, integer
from ...support.files import PathLike, checked_path, prepare, replacing
from ...support.parallel import collectively, ranks_of
from ..states import is_flow, states_of
from .samples import Sample, sample_state

_FRAME_MS, _LAST_FRAME_MS = 100, 1000
# GIF cannot show a frame for more than 655 s, and equal frames are merged into one.
_LONGEST_FILM_MS = 600_000
# A step that ends this share of a frame's interval before its time is on time, but for rounding.
_ON_TIME = 1e-9


@dataclass(frozen=True)
class Animation:
    """A GIF file, which Jupyter shows inline and which can be used as a path."""

    path: Path

    def __fspath__(self) -> str:
        return str(self.path)

    def _repr_html_(self) -> str:
        data = base64.b64encode(self.path.read_bytes()).decode()
        return f'<img alt="Animation of a flow" src="data:image/gif;base64,{data}">'


def animate(
    flow: Any, until: float, path: PathLike, *, frames: int = 40, mesh: bool = False
) -> Animation:
    """Run a flow, with the steps that `flow.run(until)` takes, and film it. Collective.

    Args:
        flow: The flow; it is at time `until` afterwards.
        until: The time of the last frame.
        path: The `.gif` file to write. Missing folders are created.
        frames: How many frames to take, evenly spaced in time. There is at most one a step.
        mesh: Whether to show the mesh too.
    """
    if not is_flow(flow):
        raise TypeError(f"flow must be a flow, not {type(flow).__name__}.")
    file, frames = checked_path(path, (".gif",)), integer("frames", frames, least=2)
    mesh = boolean("mesh", mesh)
    start, comm = flow.t, ranks_of(flow.u.function_space.mesh)
    if finite("until", until) <= start:
        raise ValueError(f"until must be later than the flow's time {start}, not {until}.")
    with collectively(comm):
        if comm.rank == 0:
            prepare(file)
    film: dict[int, Sample] = {}

    def film_if_due(flow: Any) -> None:
        slot = int((frames - 1) * (flow.t - start) / (until - start) + _ON_TIME)
        if slot not in film or flow.t == until:
            film[slot] = sample_state(states_of(flow, "a flow")[0], wires=mesh, among=2)

    film_if_due(flow)
    flow.run(until, callback=film_if_due)
    with collectively(comm):
        if comm.rank == 0:
            _write_gif(file, film)
    return Animation(file.absolute())


def _write_gif(path: Path, film: dict[int, Sample]) -> None:
    from PIL import Image

    from .fields import Scale
    from .figures import portrait
    from .views import focus

    # One colour scale and one set of slices, or the motion would be the camera's.
    samples = list(film.values())
    scale, through = Scale.of(samples), focus(samples[len(samples) // 2])
    images = []
    for sample in samples:
        buffer = io.BytesIO()
        portrait(sample, None, scale, through).savefig(buffer, format="png", dpi=100)
        # The default palette favours common colours, and the colour bar would flicker.
        images.append(Image.open(buffer).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE))
    # A frame stays for as long as its step took, so that time passes evenly.
    pace = min(_FRAME_MS, _LONGEST_FILM_MS / max(*film, 1))
    durations = [*(pace * np.diff(list(film))).tolist(), _LAST_FRAME_MS]
    with replacing(path) as draft:
        images[0].save(draft, save_all=True, append_images=images[1:], duration=durations, loop=0)
