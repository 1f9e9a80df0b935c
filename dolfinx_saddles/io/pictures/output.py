"""Output of a finished picture to a file, a notebook or a window."""

import io
import itertools
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ...support.files import replacing
from .interactive import scene_html

_DPI = 150


def write_or_show(picture: Any, path: Path | None) -> Any:
    """Write or show a figure or plotter, and return it."""
    if wants_window(path):
        _open_window(picture)
        return picture
    shell = _notebook()
    if path is None and shell is None:
        path = _unused_name()
        print(f"No screen to show the plot on; writing it to {path}", file=sys.stderr)
    if path is not None:
        # In vector formats the coloured fields are still pixels, and print needs many.
        kind = path.suffix[1:].lower()
        data = _render(picture, kind, dpi=300 if kind in ("pdf", "svg", "eps") else _DPI)
        with replacing(path) as draft:
            draft.write_bytes(data)
    if shell is not None:
        _show_inline(picture, shell)
    return picture


def _render(picture: Any, kind: str, dpi: int) -> bytes:
    """Render to bytes, so that a full disk raises an `OSError` here and not in Matplotlib."""
    if not isinstance(picture, Figure):
        pixels = picture.screenshot()
        picture = Figure(figsize=(pixels.shape[1] / _DPI, pixels.shape[0] / _DPI))
        picture.add_axes((0, 0, 1, 1), frameon=False, xticks=[], yticks=[]).imshow(pixels)
    buffer = io.BytesIO()
    picture.savefig(buffer, format=kind, dpi=dpi)
    return buffer.getvalue()


def _unused_name() -> Path:
    names = (Path(f"plot-{n}.png" if n > 1 else "plot.png").absolute() for n in itertools.count(1))
    while True:
        # Creating the file claims its name, also against jobs that share the folder.
        with suppress(FileExistsError):
            (path := next(names)).touch(exist_ok=False)
            return path


def _notebook() -> Any:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return shell if hasattr(shell, "kernel") else None


def _show_inline(picture: Any, shell: Any) -> None:
    """Show the picture now. If it also ends this cell, update that image and add no second."""
    from IPython.display import Image, display

    def show(publish: Any, **options: Any) -> Any:
        image = Image(_render(picture, "png", dpi=200), retina=True)
        data, metadata = shell.display_formatter.format(image)
        # The still picture remains for viewers that run no scripts, and for conversion to PDF.
        if not isinstance(picture, Figure) and (scene := scene_html(picture)):
            data["text/html"] = scene
        return publish(data, metadata=metadata, raw=True, **options)

    cell, handle = shell.get_parent(), show(display, display_id=True)
    picture._ipython_display_ = lambda: show(
        handle.update if shell.get_parent() is cell else display
    )


def wants_window(path: Path | None) -> bool:
    """Whether there is a screen, and no other place for the picture."""
    if path is not None or _notebook() is not None:
        return False
    if sys.platform == "linux" and not (os.getenv("DISPLAY") or os.getenv("WAYLAND_DISPLAY")):
        return False
    from matplotlib import pyplot

    trial = pyplot.figure()
    toolkit = trial.canvas.required_interactive_framework
    pyplot.close(trial)
    return toolkit is not None


def _open_window(picture: Any) -> None:
    from matplotlib import pyplot

    if isinstance(picture, Figure):
        pyplot.figure(FigureClass=lambda *_, **__: picture)
        pyplot.show(block=True)
        pyplot.close(picture)
    else:
        picture.show()
