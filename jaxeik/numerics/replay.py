"""Replay a traced function, operation by operation.

JAX differentiates max and min, and so hypot and clip, by asking which input equals the result.
XLA may compute that input twice, with and without a fused multiply-add, and then neither does: the
slope is silently zero. A medium's slope drives the march, so `evaluate` replaces those operations.
"""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_LONGEST_ENTERED = 500  # operations; a longer jitted function keeps its one trace


def replay(
    jaxpr: core.Jaxpr,
    constants: Sequence[Any],
    inputs: Sequence[Any],
    apply: Callable[[Any, list[Any]], list[Any]],
) -> list[Any]:
    """The results, with `apply(equation, values)` doing each operation."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else known[atom]

    for equation in jaxpr.eqns:
        results = apply(equation, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def bind(equation: core.JaxprEqn, *values: Any, **changes: Any) -> list[Any]:
    primitive = equation.primitive
    results = primitive.bind(*values, **primitive.get_bind_params(equation.params | changes))
    return results if primitive.multiple_results else [results]


def name_in_jax(inner: Any) -> str:
    """The name of the function of JAX's own that this jaxpr was traced from, if any."""
    name, _, place = inner.debug_info.func_src_info.partition(" at ")
    return name if place.startswith(_JAX_FOLDER) else ""


def evaluate(jaxpr: core.Jaxpr, constants: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
    """The function's values, with derivatives that do not depend on how XLA rounds."""
    return replay(jaxpr, constants, inputs, _apply)


def _apply(equation: Any, values: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if name in ("max", "min") and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
        return [_larger(*values) if name == "max" else -_larger(-values[0], -values[1])]
    if name == "jit":
        inner = equation.params["jaxpr"]
        # A derivative of hypot keeps its name, but has more inputs or outputs.
        if name_in_jax(inner) == "hypot" and (len(values), len(equation.outvars)) == (2, 1):
            return [hypot(*(jnp.asarray(a, equation.outvars[0].aval.dtype) for a in values))]
        if len(inner.eqns) <= _LONGEST_ENTERED:
            return evaluate(inner.jaxpr, inner.consts, values)
    return bind(equation, *values)


@jax.custom_jvp
def _larger(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.maximum(a, b)


@_larger.defjvp
def _larger_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (a, b), (da, db) = primals, tangents
    return _larger(a, b), jnp.where(a > b, da, jnp.where(a < b, db, (da + db) / 2))


def hypot(a: jax.Array, b: jax.Array) -> jax.Array:
    """`jnp.hypot`, differentiated as the root of a sum of squares."""
    length = lax.stop_gradient(jnp.hypot(a, b))
    regular = (length > 0) & jnp.isfinite(length)
    scale = jnp.where(regular, length, 1)
    square = jnp.where(regular, (a / scale) ** 2 + (b / scale) ** 2, 1)
    return length * jnp.sqrt(square)
