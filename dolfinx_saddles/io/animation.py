"""`animate`: a flow as an animated GIF."""

import base64
import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..support.errors import boolean, finite, integer
from ..support.files import PathLike, checked_path, prepare, replacing
from ..support.parallel import ranks_of
from .pictures.samples import Sample, sample_state
from .ranks import on_root
from .result_types import result_type, states_of

_FRAME_MS, _LAST_FRAME_MS = 100, 1000
# GIF cannot show a frame for more than 655 s, and equal frames are merged into one.
_MAX_TOTAL_MS = 600_000
# A step that ends this fraction of a frame's interval early is on time, up to rounding.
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
    """Run a flow, with the steps that `flow.run(until)` takes, and record it. Collective.

    Args:
        flow: The flow; it is at time `until` afterwards.
        until: The time of the last frame.
        path: The `.gif` file to write. Missing folders are created.
        frames: How many frames to take, evenly spaced in time. There is at most one per step.
        mesh: Whether to show the mesh too.
    """
    if not result_type(flow).time_dependent:
        raise TypeError(f"flow must be a flow, not {type(flow).__name__}.")
    file, frames = checked_path(path, (".gif",)), integer("frames", frames, least=2)
    mesh = boolean("mesh", mesh)
    start, comm = flow.t, ranks_of(flow.u.function_space.mesh)
    if finite("until", until) <= start:
        raise ValueError(f"until must be later than the flow's time {start}, not {until}.")
    on_root(comm, prepare, file)
    recorded: dict[int, list[Sample]] = {}

    def record_if_due(flow: Any) -> None:
        slot = int((frames - 1) * (flow.t - start) / (until - start) + _ON_TIME)
        if slot not in recorded or flow.t == until:
            parts = states_of(flow, "a flow")[0].parts()
            recorded[slot] = [sample_state(p, wireframe=mesh, among=2 * len(parts)) for p in parts]

    record_if_due(flow)
    flow.run(until, callback=record_if_due)
    on_root(comm, _write_gif, file, recorded)
    return Animation(file.absolute())


def _write_gif(path: Path, recorded: dict[int, list[Sample]]) -> None:
    from PIL import Image

    from .pictures.fields import ColourScale
    from .pictures.figures import field_figure
    from .pictures.views import focus

    # A subspace keeps its colour scale and its slices throughout, so that only the field changes.
    frames = list(recorded.values())
    scales = [ColourScale.of(list(samples)) for samples in zip(*frames, strict=True)]
    through = [focus(sample) for sample in frames[len(frames) // 2]]
    images = []
    for samples in frames:
        buffer = io.BytesIO()
        field_figure(samples, None, scales, through).savefig(buffer, format="png", dpi=100)
        # The default palette favours common colours, and the colour bar would flicker.
        images.append(Image.open(buffer).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE))
    # A frame stays for as long as its step took, so that time passes evenly.
    frame_ms = min(_FRAME_MS, _MAX_TOTAL_MS / max(*recorded, 1))
    durations = [*(frame_ms * np.diff(list(recorded))).tolist(), _LAST_FRAME_MS]
    with replacing(path) as draft:
        images[0].save(draft, save_all=True, append_images=images[1:], duration=durations, loop=0)
