"""`make pictures`: renews the manual's pictures, by running the code that they illustrate.

A page's `images/NAME.webp` is the `NAME.png` that its own examples write, and
`images/demos/NAME.webp` is the `output/NAME.png` of `demos/NAME.py`. `images/tutorial/ID.webp` is
the plot of the tutorial's cell with that id. Names of pages or demos, such as `minimax`, `bratu` or
`tutorial`, or `flows` for the work-precision curves, restrict the run to those.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from PIL import Image, ImageChops, ImageOps

ROOT = Path(__file__).resolve().parents[2]
IMAGES = ROOT / "docs/images"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

# The largest width and height in pixels. A page's column is about 800 wide.
PAGE_SIZE, GALLERY_SIZE, OVERVIEW_SIZE = (1100, 760), (840, 600), (1800, 900)
# The demos whose `--quick` picture is as good as the other, at the gallery's size.
QUICK = {"henon_perturbed", "lane_emden", "spike"}


def code_of(page):
    """A page's examples, as one script."""
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M))


def pictures_of(page, folder=""):
    """The names of the pictures that a page shows from `images/` or one of its folders."""
    return re.findall(rf"images/{folder}(\w+)\.webp\)", page.read_text())


def tutorial_job():
    """The tutorial's code as a script. Without a screen, its plots go to numbered files."""
    cells = json.loads((ROOT / "demos/tutorial.ipynb").read_text())["cells"]
    code = {cell["id"]: "".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"}
    names = [name for name, source in code.items() if "ds.plot(" in source]
    targets = {
        f"plot-{n}.png" if n > 1 else "plot.png": IMAGES / f"tutorial/{name}.webp"
        for n, name in enumerate(names, 1)
    }
    return "tutorial", ["-c", "\n".join(code.values())], targets, PAGE_SIZE


def shrink(source, target, size):
    """Save a picture without its white margins, and no larger than `size`."""
    picture = Image.open(source).convert("RGB")
    picture = ImageOps.expand(picture.crop(ImageChops.invert(picture).getbbox()), 12, "white")
    picture.thumbnail(size, Image.Resampling.LANCZOS)
    target.parent.mkdir(parents=True, exist_ok=True)
    picture.save(target, quality=85, method=6)


def jobs():
    """For each page and demo: its name, Python's arguments, its pictures, and their size."""
    for page in PAGES:
        if names := pictures_of(page):
            targets = {f"{name}.png": IMAGES / f"{name}.webp" for name in names}
            yield page.stem, ["-c", code_of(page)], targets, PAGE_SIZE
    yield tutorial_job()
    for name in pictures_of(ROOT / "docs/performance.md", "benchmarks/"):
        curves = {ROOT / f"output/{name}.png": IMAGES / f"benchmarks/{name}.webp"}
        group = name.replace("work_precision", "flows")
        yield name, [ROOT / "benchmarks/run.py", group], curves, PAGE_SIZE
    for name in sorted({name for page in PAGES for name in pictures_of(page, "demos/")}):
        arguments = [ROOT / f"demos/{name}.py", *["--quick"] * (name in QUICK)]
        targets = {f"output/{name}.png": IMAGES / f"demos/{name}.webp"}
        yield name, arguments, targets, OVERVIEW_SIZE if name == "overview" else GALLERY_SIZE


def main(wanted):
    chosen = [job for job in jobs() if not wanted or job[0] in wanted]
    if unknown := set(wanted) - {name for name, *_ in chosen}:
        sys.exit(f"No page or demo with a picture is called {', '.join(sorted(unknown))}.")
    windowless = os.environ | {"MPLBACKEND": "agg"}
    for name, arguments, targets, size in chosen:
        start = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            if subprocess.run([sys.executable, *arguments], cwd=folder, env=windowless).returncode:
                sys.exit(f"{name} failed.")
            for source, target in targets.items():
                shrink(Path(folder, source), target, size)
        print(f"Drew {name} in {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
