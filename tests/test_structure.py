import ast
import inspect
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import fastlqg as fl

ROOT = Path(fl.__file__).parent
# A layer imports only from itself, from layers before it, and from the top-level helpers.
LAYERS = [
    "_kernels",
    "lti",
    "data",
    "direct",
    "controllers",
    "synthesis",
    "model",
    "io",
    "studies",
    "cli",
]


def module_name(path):
    return ".".join(("fastlqg", *path.relative_to(ROOT).with_suffix("").parts))


def imports():
    modules = {module_name(path): path for path in ROOT.rglob("*.py")}
    graph = {name: set() for name in modules}
    for name, path in modules.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                named = {base} | {f"{base}.{alias.name}" for alias in node.names}
                graph[name] |= (named | {f"{one}.__init__" for one in named - {base}}) & set(
                    modules
                )
    return graph


def test_imports_point_one_way():
    graph = imports()
    assert "fastlqg.data.summary" in graph["fastlqg.direct.lqr"]
    TopologicalSorter(graph).prepare()
    rank = {layer: k for k, layer in enumerate(LAYERS)} | {"plants": LAYERS.index("model")}
    for name, targets in graph.items():
        if (layer := name.split(".")[1]) not in ("__init__", "__main__"):
            for target in targets:
                assert rank.get(target.split(".")[1], -1) <= rank.get(layer, -1), (name, target)


def test_no_package_reaches_into_the_private_members_of_another():
    used, owned = set(), set()
    for path in ROOT.rglob("*.py"):
        package = path.relative_to(ROOT).parts[0]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.FunctionDef):
                owned.add((package, node.name))
            elif isinstance(node, ast.Attribute) and re.match(r"_[a-z]", node.attr):
                is_own = isinstance(node.value, ast.Name) and node.value.id == "self"
                (owned if is_own else used).add((package, node.attr))
    assert ("data", "_windows") in used
    assert {name for _, name in used - owned} <= {
        "_asdict",
        "_cache",  # of Numba's dispatcher
        "_fields",
        "_field_defaults",
        "_replace",
    }


def public_callables():
    for namespace in (fl, fl.model, fl.plants):
        for name in namespace.__all__:
            value = getattr(namespace, name)
            if inspect.isfunction(value) or value in (
                fl.Plant,
                fl.Experiment,
                fl.Trajectories,
                fl.HistoryController,
                fl.StaticController,
            ):
                yield value
            if inspect.isclass(value):
                yield from (
                    getattr(value, key)
                    for key in vars(value)
                    if key[0] != "_" and callable(getattr(value, key))
                )


@pytest.mark.parametrize("function", list(public_callables()), ids=lambda f: f.__qualname__)
def test_every_argument_is_documented(function):
    listed = re.findall(r"^\**(\w+(?:, \w+)*)(?: :|$)", inspect.getdoc(function), re.MULTILINE)
    assert set(inspect.signature(function).parameters) - {"self"} <= set(
        ", ".join(listed).split(", ")
    )
