"""What docs/architecture.md says of the source holds."""

import ast
import graphlib
from collections import Counter
from pathlib import Path

PACKAGE = Path(__file__).parent.parent / "jaxeik"
TREES = {path: ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): tree
    for path, tree in TREES.items()
}
LAYERS = (  # from the top down
    "__init__",
    "__main__ cli plot files loading",
    "calibration sweeps examples",
    "rays",
    "waves",
    "solver",
    "field",
    "methods",
    "tracing",
    "caustic points",
    "media",
    "analytic numerics _jax",
    "storage status errors _version",
)
DEPTHS = {name: depth for depth, layer in enumerate(LAYERS) for name in layer.split()}


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield from (f"{node.module}.{name.name}" for name in node.names)
        elif isinstance(node, ast.Import):
            yield from (name.name for name in node.names)


def dependencies(module):
    """The package's modules that this one imports, at its top or inside a function."""
    names = (name for name in imported(MODULES[module]) if name.split(".")[0] == "jaxeik")
    return {name if name in MODULES else name.rpartition(".")[0] for name in names}


def part(module):
    """The entry of LAYERS that holds a module."""
    return f"{module}.__init__".split(".")[1]


def test_imports_point_down():
    assert {part(module) for module in MODULES} <= DEPTHS.keys()
    imports = [(module, other) for module in MODULES for other in sorted(dependencies(module))]
    assert [(a, b) for a, b in imports if DEPTHS[part(b)] < DEPTHS[part(a)]] == []


def test_imports_form_no_cycle():
    modules = {module: dependencies(module) for module in MODULES}
    parts = {part(module): set() for module in MODULES}
    for module, others in modules.items():
        parts[part(module)] |= set(map(part, others)) - {part(module)}
    for graph in modules, parts:
        graphlib.TopologicalSorter(graph).prepare()  # It raises an error that lists the cycle.


def test_no_two_types_share_a_name():
    names = Counter(n.name for t in TREES.values() for n in t.body if isinstance(n, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_only_the_machinery_knows_jax_from_inside():
    for path, tree in TREES.items():
        if path.parent.name != "_jax":
            inside = "jax._src", "jax.extend", "jax.interpreters", "jax.custom_batching"
            assert not [name for name in imported(tree) if name.startswith(inside)], path
