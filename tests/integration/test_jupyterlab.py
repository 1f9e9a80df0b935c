"""A 3D plot in JupyterLab, served on loopback and shown by Chromium."""

import io
import secrets
import sys

import nbformat
import numpy as np
from PIL import Image
from playwright.sync_api import sync_playwright
from programs import ENVIRONMENT, free_ports, program, running, wait_until

TITLE = "<b>ground</b> $tate"
CELL = f"""\
from mpi4py import MPI; from dolfinx import fem, mesh; import dolfinx_saddles as ds
u = fem.Function(fem.functionspace(mesh.create_unit_cube(MPI.COMM_WORLD, 6, 6, 6), ("P", 2)))
u.interpolate(lambda x: x[0] ** 2 + x[1] * x[2] ** 3)
ds.plot(u, title={TITLE!r}, mesh=True)"""
# The viewer ignores the first move after a pause of 0.2 s. Playwright's mouse waits for a frame
# after each move, which takes longer than that without a graphics card.
DRAG = """([x, y]) => [1, 2, 3].forEach(step => document.querySelector("canvas").dispatchEvent(
    new PointerEvent("pointermove", {bubbles: true, pointerId: 1, pointerType: "mouse", buttons: 1,
        clientX: x + 25 * step, clientY: y + 10 * step})))"""
BROWSER = ["--disable-background-networking", "--disable-quic", "--enable-unsafe-swiftshader"]


def pixels(element):
    return np.asarray(Image.open(io.BytesIO(element.screenshot())).convert("RGB"), dtype=int)


def coloured(element):
    """The fraction of pixels that are neither white nor grey."""
    return np.mean(np.ptp(pixels(element), axis=2) > 30)


def changed(element, before):
    """The fraction of pixels that the outline has gained or lost since `before`."""
    return np.mean((pixels(element).min(axis=2) > 250) != (before.min(axis=2) > 250))


def test_a_scene_is_shown_once_and_rotates(tmp_path):
    chromium = program("chromium", "apt install chromium")
    kernel = {"name": "python3", "display_name": "Python 3"}
    cells = [nbformat.v4.new_code_cell(CELL)]
    notebook = nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})
    nbformat.write(notebook, tmp_path / "scene.ipynb")
    (port,), token, log = free_ports(1), secrets.token_hex(), tmp_path / "lab.log"
    lab = [
        *(sys.executable, "-m", "jupyterlab", "--no-browser", "--allow-root", "--ip=127.0.0.1"),
        *(f"--port={port}", f"--IdentityProvider.token={token}", "--LabApp.news_url=None"),
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
        "--LabApp.extension_manager=readonly",
    ]
    folders = {f"JUPYTER_{kind}_DIR": str(tmp_path / kind) for kind in ("CONFIG", "DATA")}
    with running(lab, log, cwd=tmp_path, env=ENVIRONMENT | folders), sync_playwright() as driver:
        wait_until(lambda: "is running at" in log.read_text(), 60, log.read_text)
        browser = driver.chromium.launch(executable_path=chromium, args=BROWSER)
        page = browser.new_page(viewport={"width": 1400, "height": 1000})
        page.set_default_timeout(60_000)
        page.goto(f"http://127.0.0.1:{port}/lab/tree/scene.ipynb?token={token}")
        page.get_by_text("| Idle").wait_for()
        page.locator(".jp-CodeCell .cm-content").click()
        page.keyboard.press("Shift+Enter")
        page.locator(".jp-InputPrompt", has_text="[1]").wait_for()

        def save(name):
            page.screenshot(path=tmp_path / name)
            return f"See {tmp_path / name}."

        scene = page.locator(".jp-OutputArea iframe")
        wait_until(lambda: coloured(scene) > 0.03, 30, lambda: save("missing.png"))
        assert page.locator(".jp-OutputArea-child").count() == 1
        assert TITLE in page.locator(".jp-OutputArea-output").inner_text()
        save("before.png")

        before, box = pixels(scene), scene.bounding_box()
        x, y = box["x"] + box["width"] / 4, box["y"] + box["height"] / 2
        page.mouse.move(x, y)
        page.mouse.down()
        frame = scene.element_handle().content_frame()
        frame.evaluate(DRAG, [x - box["x"], y - box["y"]])
        page.mouse.up()
        wait_until(lambda: changed(scene, before) > 0.03, 30, lambda: save("unmoved.png"))
        assert coloured(scene) > 0.03
        save("after.png")
        browser.close()
