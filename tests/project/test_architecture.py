"""The rules of docs/architecture.md that import-linter cannot check."""

import ast
import re
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "dolfinx_saddles"
TREES = {
    path.relative_to(PACKAGE): ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
}
METHODS = ("algorithms", "adaptivity", "stationary", "branches", "flows")
PAGE = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")


def nodes(kind, folders=None):
    for path, tree in TREES.items():
        if folders is None or path.parts[0] in folders:
            yield from ((path, node) for node in ast.walk(tree) if isinstance(node, kind))


def test_the_init_files_of_subpackages_only_import():
    for path, tree in TREES.items():
        if path.name == "__init__.py":
            assert not [n for n in tree.body if isinstance(n, ast.FunctionDef | ast.ClassDef)], path


def test_no_method_reaches_the_terms_of_a_problem():
    assert [path for path, node in nodes(ast.Attribute, METHODS) if node.attr == "terms"] == []


def test_no_method_asks_which_discretization_it_has():
    for path, call in nodes(ast.Call, METHODS):
        if getattr(call.func, "id", "") == "isinstance":
            assert not re.search("FiniteElements|Spectral", ast.unparse(call.args[1])), path


def test_no_two_classes_have_one_name():
    counts = Counter(node.name.lstrip("_") for _, node in nodes(ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_a_docstring_does_not_begin_by_referring_to_another():
    pronoun = re.compile(r"(The same|That|Its?|Those|These|Their|They|As above)\b")
    documented = nodes(ast.Module | ast.ClassDef | ast.FunctionDef)
    assert [p for p, node in documented if pronoun.match(ast.get_docstring(node) or "")] == []


def test_every_tuning_constant_is_documented():
    for path, options in nodes(ast.ClassDef):
        if options.name.endswith("Options") and options.name != "PetscOptions":
            fields = [n.target.id for n in options.body if isinstance(n, ast.AnnAssign)]
            documented = ast.get_docstring(options)
            assert [f for f in fields if not re.search(rf"\b{f}\b", documented)] == [], path


def test_the_page_names_only_files_and_classes_that_exist():
    paths = [f"/{path}" for path in (*TREES, *(ROOT / "tests").rglob("*.py"))]
    defined = {node.name for _, node in nodes(ast.ClassDef | ast.FunctionDef)}
    for name in re.findall(r"`([^`]+)`", PAGE):
        if re.fullmatch(r"[\w/]+(\.py|/)", name):
            assert any(f"/{name}" in path for path in paths), name
        elif re.fullmatch(r"[A-Z][a-z]\w+", name) and name not in ("None", "ValueError"):
            assert name in defined, name
