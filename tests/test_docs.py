import ast
import re

import pytest

from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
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
    "calibration",
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_resolve(page):
    text = page.read_text(encoding="utf-8")
    for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / link).exists(), link
    code = "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    exec(compile(code, page.name, "exec"), {"__name__": __name__})


@pytest.mark.parametrize("layer", LAYERS)
def test_layers_import_one_way(layer):
    allowed = {f"diffmc.{name}" for name in LAYERS[: LAYERS.index(layer) + 1]}
    for path in (ROOT / "diffmc" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("diffmc"):
                assert ".".join(node.module.split(".")[:2]) in allowed, path
