"""PyVista scenes as self-contained HTML, which the reader of a notebook can rotate."""

import html
import io
import json
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from matplotlib.colors import to_hex

from ...support.progress import logger

# Larger outputs make a notebook slow to save and to open.
MAX_CHARACTERS = 50_000_000


def scene_html(plotter: Any) -> str | None:
    """Return the scene as an HTML fragment, or `None` if only a still picture can be shown.

    The fragment holds the viewer and the geometry. So it needs neither a second port through a
    container or a tunnel, nor a running kernel.
    """
    import pyvista

    if pyvista.global_theme.jupyter_backend in ("static", "none"):
        return None
    try:
        page = _viewer_page(plotter)
    except ImportError:
        logger.info("For a scene that can be rotated: pip install 'pyvista[jupyter]'.")
        return None
    if len(page) > MAX_CHARACTERS:
        logger.warning("The scene is too large for a notebook; showing a still picture.")
        return None
    legends = "".join(f"<div>{_legend(renderer)}</div>" for renderer in plotter.renderers)
    return (
        '<div style="display: grid; text-align: center; white-space: pre-line; '
        f'grid-template-columns: repeat({plotter.shape[-1]}, 1fr)">{legends}</div>'
        f'<iframe sandbox="allow-scripts" srcdoc="{html.escape(page)}" '
        'style="width: 100%; height: 520px; border: none"></iframe>'
    )


def _viewer_page(plotter: Any) -> str:
    """Return trame's offline viewer with the scene inside.

    PyVista's own `export_html` would start a server, which tries a download when it starts.
    """
    from trame_vtk.modules.vtk import serializers
    from trame_vtk.tools.vtksz2html import write_html

    serializers.initialize_serializers()
    serializers.configure_serializer()
    context = serializers.SynchronizationContext()
    # Otherwise a second export holds only what has changed since the first.
    context.set_ignore_last_dependencies(True)
    with _without_annotations(plotter):
        scene = serializers.serialize(None, plotter.render_window, "1", context, 1)
    camera = plotter.renderers[0].camera
    scene["extra"] = {
        "centerOfRotation": camera.focal_point,
        "camera": serializers.reference_id(camera),
    }
    arrays = {
        entry["hash"]: entry | {"content": context.get_cached_data_array(entry["hash"])}
        for entry in serializers.extract_array_hash(scene)
    }
    archive, page = io.BytesIO(), io.StringIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("index.json", json.dumps({"hashes": arrays, "scene": scene}))
    write_html(archive.getvalue(), page)
    return page.getvalue()


@contextmanager
def _without_annotations(plotter: Any) -> Iterator[None]:
    """Hide the colour bars, which the viewer mislabels, and the axes, which it does not turn."""
    with ExitStack() as restore:
        for renderer in plotter.renderers:
            if renderer.axes_enabled:
                renderer.hide_axes()
                restore.callback(renderer.show_axes)
            for bar in _actors(renderer, "vtkScalarBarActor"):
                restore.callback(bar.SetVisibility, bar.GetVisibility())
                bar.SetVisibility(False)
        yield


def _actors(renderer: Any, kind: str) -> list[Any]:
    return [actor for actor in renderer.actors.values() if actor.IsA(kind)]


def _escaped(text: str | None) -> str:
    """Return text of a scene as HTML, without the escapes that VTK needs."""
    return html.escape((text or "").replace(r"\$", "$").replace("¦", "|").strip())


def _legend(renderer: Any) -> str:
    """Return the caption and the colour bar of one panel."""
    notes = _actors(renderer, "vtkCornerAnnotation")
    lines = [_escaped(note.GetText(note.UpperEdge)) for note in notes]
    for bar in _actors(renderer, "vtkScalarBarActor"):
        table = bar.GetLookupTable()
        entries = np.linspace(0, table.GetNumberOfTableValues() - 1, 17).astype(int)
        colours = ", ".join(to_hex(table.GetTableValue(int(entry))) for entry in entries)
        strip = (
            '<span style="display: inline-block; width: 10em; height: 0.8em; '
            f'background: linear-gradient(to right, {colours})"></span>'
        )
        low, high = table.GetRange()
        lines.append(f"{_escaped(bar.GetTitle())}: {low:.3g} {strip} {high:.3g}")
    return "\n".join(lines)
