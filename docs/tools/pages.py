"""A hook for MkDocs, which adds the pages whose text lives outside docs/.

They are the README, the demos, the tutorial and the docstrings. Links are written to work in the
checkout, and are redirected here to those pages.
"""

import ast
import json
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[2]

# Results that the package does not export by name.
UNNAMED = [
    "flows.linearized.report.ErrorReport",
    "io.meshes.MeshData",
    "results.Guess",
    "results.Solutions",
]


def on_files(files, config):
    pages = {"index.md": home(), "reference.md": reference(), "demos/tutorial.md": tutorial()}
    pages |= {f"demos/{path.stem}.md": demo(path) for path in ROOT.glob("demos/*.py")}
    pages["demos/common.md"] = common()
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    for name in ("LICENSE", "CITATION.cff"):
        files.append(File.generated(config, f"{name}.txt", abs_src_path=str(ROOT / name)))
    return files


def on_page_markdown(markdown, **_):
    return re.sub(r"\]\((?:\.\./)?demos/(\w+)\.(?:py|ipynb)\)", r"](demos/\1.md)", markdown)


def on_page_content(html, **_):
    """Leave out the attributes that a docstring marks as internal."""
    return re.sub(r"<li\b(?:(?!</li>).)*?no\s+part\s+of\s+the\s+API.*?</li>", "", html, flags=re.S)


def home():
    text = (ROOT / "README.md").read_text().replace("](docs/", "](")
    return re.sub(r"\]\((LICENSE|CITATION\.cff)\)", r"](\1.txt)", text)


def reference():
    source = ast.parse((ROOT / "dolfinx_saddles/__init__.py").read_text())
    (names,) = (
        ast.literal_eval(node.value)
        for node in source.body
        if isinstance(node, ast.Assign) and node.targets[0].id == "__all__"
    )
    functions = [name for name in names if name.islower()]
    created = ["Problem", *(name for name in names if name.endswith("Flow"))]
    returned = [name for name in names if name not in functions + created] + UNNAMED
    no_constructor = "\n    options: { merge_init_into_class: false }"
    groups = {
        "Problems and flows": [*created, "flows.flow.Flow" + no_constructor],
        "Functions": functions,
        "Results": [name + no_constructor for name in returned],
    }
    parts = ["# API reference", "The docstrings of the [public names](api.md)."]
    for title, group in groups.items():
        parts += [f"## {title}", *(f"::: dolfinx_saddles.{entry}" for entry in group)]
    return "\n\n".join(parts)


def demo(path):
    """A script's cells, with its picture after the first."""
    _, *cells = re.split(r"^# %%", path.read_text(), flags=re.M)
    parts = [
        re.sub(r"^# ?", "", text, flags=re.M) if "[markdown]" in kind else fenced(text)
        for kind, text in (cell.split("\n", 1) for cell in cells)
    ]
    picture = f"images/demos/{path.stem}.webp"
    shown = [f"![The demo's plot](../{picture})"] * (ROOT / "docs" / picture).exists()
    usage = f"In a checkout: `python demos/{path.name}`."
    if "from common" in path.read_text():
        usage += " It uses the demos' [shared helpers](common.md)."
    return "\n\n".join([parts[0], *shown, usage, *parts[1:]])


def common():
    files = sorted(ROOT.glob("demos/common/*.py"))
    parts = [f"## `{path.relative_to(ROOT)}`\n\n{fenced(path.read_text())}" for path in files]
    return "\n\n".join(["# Helpers of the demos", *parts])


def tutorial():
    """The notebook's cells, each followed by the plot that `make pictures` has stored for it."""
    parts = []
    for cell in json.loads((ROOT / "demos/tutorial.ipynb").read_text())["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            parts.append(re.sub(r"\]\((\w+)\.py\)", r"](\1.md)", source).replace("../docs/", "../"))
            continue
        parts.append(fenced(source))
        if "ds.plot(" in source:
            parts.append(f"![Plot: {cell['id']}](../images/tutorial/{cell['id']}.webp)")
    usage = "To run it, open `demos/tutorial.ipynb` of a checkout in Jupyter."
    return "\n\n".join([parts[0], usage, *parts[1:]])


def fenced(code):
    return f"```python\n{code.strip()}\n```"
