"""The shapes in the annotations are checked against real calls."""

import subprocess
import sys

PROGRAM = """
import importlib.util, sys, types
from beartype import BeartypeConf, beartype
from jaxtyping import TypeCheckError, _import_hook, install_import_hook

# The hook passes an argument that Python 3.15 has removed, and lacks one that it has added.
name_cache, loader = importlib.util.cache_from_source, _import_hook._JaxtypingLoader
_import_hook.cache_from_source = lambda path, _, **rest: name_cache(path, **rest)
to_code = loader.source_to_code
loader.source_to_code = lambda self, data, path, *_, **rest: to_code(self, data, path, **rest)

# As in mypy, an int may stand for a float.
run = beartype(conf=BeartypeConf(is_pep484_tower=True))
sys.modules["checker"] = types.SimpleNamespace(run=run)
checked = ["methods", "caustic", "solver", "numerics.chebyshev", "numerics.cutoff"]
with install_import_hook([f"jaxeik.{name}" for name in checked], "checker.run"):
    import jaxeik as je
import jax
import jax.numpy as jnp
from jaxeik.numerics.cutoff import choose

def shadow(a, method, index, closed):
    curve = lambda t: (a * jnp.cos(t), jnp.sin(t))
    caustic = je.Caustic.from_function(curve, 0, 2 * jnp.pi if closed else 2, index, closed)
    return je.solve(caustic, 0.1, 21, 11, method).x, caustic.point(jnp.ones(3)), caustic.length

for kind in je.AngleMarch, je.QuasiReversibility, je.ComplexRays:
    for case in (1.0, True), (lambda x, y: 1 + y / 9, False):
        assert jax.eval_shape(lambda a: shadow(a, kind(), *case), 1.5)[0].shape == (11, 21)
try:
    choose(jnp.ones((3, 4, 5)), jnp.ones((3, 4, 6)))
except TypeCheckError:
    print("refused")
"""


def test_annotated_shapes_hold_and_a_wrong_one_is_caught():
    run = subprocess.run([sys.executable, "-B", "-c", PROGRAM], capture_output=True, text=True)
    assert run.stdout == "refused\n", run.stderr[-3000:]
