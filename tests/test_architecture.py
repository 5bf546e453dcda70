"""Imports point down the layers of ``docs/architecture.md``, and never in a circle."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("torchfractal/**/*.py")
    if path.parent.name != "torchfractal" or not path.stem.startswith("__")
}
LAYERS = {
    place: int(layer)
    for layer, places in re.findall(
        r"^\| (\d) \| (.*?) \|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.M
    )
    for place in re.findall(r"`(\w+)/?`", places)
}


def imports(path):
    found = set()
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            found |= {name if name in MODULES else node.module for name in names}
    return found & MODULES.keys()


GRAPH = {name: imports(path) for name, path in MODULES.items()}


def layer(module):
    return LAYERS[module.split(".")[1]]


def test_imports_point_down():
    assert [(a, b) for a, used in GRAPH.items() for b in used if layer(b) > layer(a)] == []


def test_the_job_runner_does_not_depend_on_the_command_line():
    runner = [name for name in GRAPH if name.startswith("torchfractal.jobs")]
    assert runner
    assert [(a, b) for a in runner for b in GRAPH[a] if b.startswith("torchfractal.cli")] == []


def test_no_circles():
    assert set(graphlib.TopologicalSorter(GRAPH).static_order()) == set(MODULES)


@pytest.mark.parametrize("coder", [".adaptive", ".lossless"])
def test_the_format_does_not_depend_on_the_encoder(coder):
    frozen = [name for name in GRAPH if f"{coder}.format" in name]
    assert frozen
    assert [(a, b) for a in frozen for b in GRAPH[a] if coder in b and b not in frozen] == []


def test_the_lossless_coder_is_used_through_its_face():
    outside = [name for name in GRAPH if ".lossless" not in name]
    assert [(a, b) for a in outside for b in GRAPH[a] if ".lossless." in b] == []


def test_private_names_of_torch_and_numba_stay_in_one_module_each():
    private = re.compile(r"\b(torch|numba|llvmlite)(\.\w+)*(\.| import )_[a-zA-Z]|\bnumba\.core\b")
    users = {name for name, path in MODULES.items() if private.search(path.read_text("utf-8"))}
    assert users == {"torchfractal.kernels.numba_internals", "torchfractal.ops.torch_internals"}
