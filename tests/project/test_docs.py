"""The code in the README and the manual runs, their links exist, and the site shows them."""

import json
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from PIL import Image

import dolfinx_saddles as ds

ROOT = Path(__file__).parents[2]
draw = SimpleNamespace(**runpy.run_path(str(ROOT / "docs/tools/draw.py")))
PAGES, code_of = draw.PAGES, draw.code_of


def python(*arguments, **environment):
    # A child must not take itself for a rank of this process's MPI job.
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("PMI", "OMPI", "PMIX"))}
    command = [sys.executable, *arguments]
    return subprocess.run(
        command, env=kept | environment, cwd=ROOT, text=True, capture_output=True, timeout=120
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if code_of(page)], ids=lambda page: page.name
)
def test_examples(page, tmp_path, monkeypatch, capsys):
    """In an empty folder they print what their comments say, and draw what the page shows."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
    exec(compile(code_of(page), page.name, "exec"), {})
    printed = capsys.readouterr().out.splitlines()
    for line in re.findall(r"# prints (.*)", code_of(page)):
        assert line in printed
    for name in draw.pictures_of(page):
        assert (tmp_path / f"{name}.png").stat().st_size > 5000


def test_the_examples_import_nothing_from_the_checkout():
    local = {path.stem for folder in ("demos", "tests") for path in (ROOT / folder).iterdir()}
    for page in PAGES:
        assert not local & set(re.findall(r"^(?:from|import) (\w+)", code_of(page), re.MULTILINE))


def test_the_gallery_links_every_demo():
    linked = re.findall(r"\(\.\./demos/(\w+)\.py\)", (ROOT / "docs/gallery.md").read_text())
    assert set(linked) == {path.stem for path in (ROOT / "demos").glob("*.py")}


def test_every_picture_is_small_and_can_be_renewed():
    renewed = [target for _, _, targets, _ in draw.jobs() for target in targets.values()]
    assert sorted(renewed) == sorted(draw.IMAGES.rglob("*.*"))
    assert [path.name for path in renewed if path.stat().st_size > 120_000] == []


def test_a_picture_loses_its_margins_and_keeps_its_shape(tmp_path):
    picture = Image.new("RGB", (3000, 3000), "white")
    picture.paste("red", (100, 100, 2100, 1100))
    picture.save(tmp_path / "large.png")
    draw.shrink(tmp_path / "large.png", tmp_path / "small.webp", (400, 400))
    assert Image.open(tmp_path / "small.webp").size == pytest.approx((400, 200), abs=3)


def test_the_citation_has_the_version():
    assert f"\nversion: {ds.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", page.read_text()):
        target = target or page.name
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            plain = [re.sub(r"[^\w -]", "", heading).lower() for heading in headings]
            assert anchor in [heading.replace(" ", "-") for heading in plain]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The folder of the built site."""
    pytest.importorskip("mkdocs", reason="needs the extra `docs`")
    folder = tmp_path_factory.mktemp("site")
    result = python("-m", "mkdocs", "build", "--strict", "--site-dir", str(folder))
    assert result.returncode == 0, result.stderr
    return folder


def formulas_of(markdown):
    """The LaTeX of the displayed formulas, and that of the inline ones."""
    display = r"^(?:```math|\$\$)\n(.*?)^(?:```|\$\$)$"
    prose = re.sub(display, "", markdown, flags=re.S | re.M)
    prose = re.sub(r"^```.*?^```|`[^`]*`", "", prose, flags=re.S | re.M)
    return re.findall(display, markdown, re.S | re.M), re.findall(r"\$([^$]*)\$", prose)


def test_the_site_typesets_every_formula(site):
    texts = {page.stem.replace("README", "index"): page.read_text() for page in PAGES}
    texts["demos/tutorial"] = "\n\n".join(tutorial_cells("markdown"))
    for name, text in texts.items():
        html, (displayed, inline) = (site / f"{name}.html").read_text(), formulas_of(text)
        assert len(re.findall(r'<math [^>]*display="block"', html)) == len(displayed), name
        assert len(re.findall(r'<math [^>]*display="inline"', html)) == len(inline), name
        assert "arithmatex" not in html, name
    assert "<mfrac>" in (site / "index.html").read_text()


@pytest.mark.parametrize("latex", [r"\nosuchcommand u", r"\begin{aligned} a &= b \end{aligned}"])
def test_a_formula_that_cannot_be_typeset_fails_the_build(latex):
    errors = pytest.importorskip("mkdocs.exceptions", reason="needs the extra `docs`")
    mathml = runpy.run_path(str(ROOT / "docs/tools/formulas.py"))["mathml"]
    with pytest.raises(errors.PluginError, match="Cannot typeset"):
        mathml(latex, "block")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_formulas_avoid_what_github_cannot_render(page):
    """GitHub reads escapes, emphasis and tags before inline formulas, and forbids one macro."""
    assert r"\operatorname" not in page.read_text()
    _, inline = formulas_of(page.read_text())
    assert [latex for latex in inline if re.search(r"\\[^A-Za-z]|[*<>\n]", latex)] == []


def tutorial_cells(kind):
    cells = json.loads((ROOT / "demos/tutorial.ipynb").read_text())["cells"]
    return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == kind]


def test_the_site_shows_every_plot_of_the_tutorial(site):
    shown = re.findall(r'<img [^>]*src="([^"]*)"', (site / "demos/tutorial.html").read_text())
    assert len(set(shown)) == "".join(tutorial_cells("code")).count("ds.plot(") > 0
    assert all((site / "demos" / source).stat().st_size > 5000 for source in shown)


def test_the_site_loads_nothing_from_the_network(site):
    remote = r"""(?:<(?:script|link|img)\b[^>]*(?:src|href)=|url\()["']?(?:https?:)?//"""
    files = [*site.rglob("*.html"), *site.rglob("*.css")]
    assert [path.name for path in files if re.search(remote, path.read_text())] == []


def test_the_api_page_names_everything_public():
    page = (ROOT / "docs/api.md").read_text()
    assert [name for name in ds.__all__ if f"`{name}" not in page] == []


def test_the_installation_check():
    result = python("-m", "dolfinx_saddles")
    assert result.returncode == 0
    assert "energy 37.7634, Morse index 1" in result.stdout


def test_the_check_notices_a_foreign_launcher():
    result = python("-m", "dolfinx_saddles", OMPI_COMM_WORLD_SIZE="4")
    assert result.returncode == 1
    assert "each is alone" in result.stderr


def test_files_work_after_petsc_has_been_loaded_globally(tmp_path):
    """As DOLFINx does where Numba is installed; h5py may bring another HDF5 than PETSc's."""
    script = f"""
from mpi4py import MPI
import ctypes
from dolfinx import mesh
from dolfinx.fem.petsc import get_petsc_lib
ctypes.CDLL(get_petsc_lib(), ctypes.RTLD_GLOBAL)
import dolfinx_saddles as ds
ds.save({str(tmp_path / "none.h5")!r}, [])
print(ds.load({str(tmp_path / "none.h5")!r}))
"""
    assert python("-c", script).stdout == "[]\n"


def test_importing_without_dolfinx_says_how_to_get_it():
    result = python("-c", "import sys; sys.modules['dolfinx'] = None; import dolfinx_saddles")
    assert "environment.yml" in result.stderr and "[binary]" in result.stderr


def test_an_old_petsc_is_refused():
    script = """
from types import SimpleNamespace
from mpi4py import MPI
import dolfinx, slepc4py.SLEPc, sys
sys.modules["petsc4py.PETSc"] = SimpleNamespace(Sys=SimpleNamespace(getVersion=lambda: (3, 23, 7)))
import dolfinx_saddles
"""
    assert "needs PETSc 3.24 or newer, not 3.23.7" in python("-c", script).stderr
