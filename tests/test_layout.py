"""What docs/architecture.md says of the source holds."""

import ast
from collections import Counter
from pathlib import Path

PACKAGE = Path(__file__).parent.parent / "jaxeik"
TREES = {path: ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{name.name}" for name in node.names)
        elif isinstance(node, ast.Import):
            yield from (name.name for name in node.names)


def test_no_two_types_share_a_name():
    names = Counter(n.name for t in TREES.values() for n in t.body if isinstance(n, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_only_the_machinery_knows_jax_from_inside():
    for path, tree in TREES.items():
        if path.parent.name != "_jax":
            inside = "jax._src", "jax.extend", "jax.interpreters", "jax.custom_batching"
            assert not [name for name in imported(tree) if name.startswith(inside)], path
