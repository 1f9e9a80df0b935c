"""The code in the README and the manual runs, and what they link to exists."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import dolfinx_saddles as ds

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(
        re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    )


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
    (tmp_path / "tests").symlink_to(ROOT / "tests")
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
    exec(compile(code_of(page), page.name, "exec"), {})
    assert page.name != "README.md" or "37.7634 1" in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#:]+)(?:#([^)]+))?\)", page.read_text()):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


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


def test_importing_without_dolfinx_says_how_to_get_it():
    result = python("-c", "import sys; sys.modules['dolfinx'] = None; import dolfinx_saddles")
    assert "[binary]" in result.stderr
