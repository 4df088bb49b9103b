import ast
import inspect
import re

import pytest

import diffmc as dm
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
LAYERS = [
    "core",
    "analytic",
    "models",
    "products",
    "sampling",
    "engine",
    "risk",
    "multilevel",
    "exercise",
    "lifecycle",
    "market",
    "calibration",
    "storage",
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_resolve(page):
    text = page.read_text(encoding="utf-8")
    for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / link).exists(), link
    # A block that cannot run here follows a comment that says why.
    code = "\n".join(re.findall(r"(?<!-->\n)```python\n(.*?)```", text, re.DOTALL))
    exec(compile(code, page.name, "exec"), {"__name__": __name__})


def test_the_reference_lists_every_public_name():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES if page.parent.name == "api")
    names = {
        f"{module.__name__}.{name}"
        for module in (dm, dm.analytic, dm.extend, dm.market, dm.plot)
        for name in module.__all__
        if not inspect.ismodule(getattr(module, name))
    }
    assert names <= set(re.findall(r"^::: (\S+)", text, re.MULTILINE))


def test_each_method_of_the_texts_names_a_function_and_a_test_that_exist():
    page = (ROOT / "docs" / "papers.md").read_text(encoding="utf-8")
    table = page.partition("## The methods")[2].partition("\n## ")[0]
    rows = [line.split(" | ") for line in table.splitlines() if "`" in line and line[0] == "|"]
    assert rows
    for _, call, test in rows:
        assert hasattr(dm, re.match(r"`(\w+)", call)[1]) or "experiments/" in call, call
        file, name = re.fullmatch(r"`(\S+)`: `(\w+)` \|", test).groups()
        assert f"def test_{name}(" in (ROOT / "tests" / file).read_text(encoding="utf-8"), test


@pytest.mark.parametrize("layer", LAYERS)
def test_layers_import_one_way(layer):
    allowed = {f"diffmc.{name}" for name in LAYERS[: LAYERS.index(layer) + 1]}
    for path in (ROOT / "diffmc" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                packages = {".".join((prefix + x.name).split(".")[:2]) for x in node.names}
                assert {name for name in packages if name.startswith("diffmc")} <= allowed, path


def test_every_package_is_a_layer():
    assert {path.parent.name for path in (ROOT / "diffmc").glob("*/__init__.py")} == set(LAYERS)
