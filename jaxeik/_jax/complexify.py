"""Evaluate a traced real function at complex arguments: its analytic continuation.

The function's operations are interpreted one by one, and any that is not analytic is refused. A
complex intermediate g is carried as the pair g(z), g(conj z). Its real part, imaginary part,
conjugate and modulus, which are analytic in real arguments, can then be continued too.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeik._jax import branches
from jaxeik._jax.arrays import computed_once
from jaxeik._jax.closures import Closure
from jaxeik._jax.programs import Operation, Program
from jaxeik.errors import InputError


class _NotAnalytic(InputError):
    """Its text is the operation at fault."""


class _Continued(NamedTuple):
    """A value that depends on the arguments z."""

    here: jax.Array
    mirrored: jax.Array | None = None  # at conj z; None for a real value, where it is conj(here)


def along_paths(function: Closure, *arguments: jax.Array) -> jax.Array:
    """The continuation of a function in which `obstacle` finds nothing.

    The arguments are complex arrays of one shape. Their first axis runs along a path that starts
    at a real point, in steps short enough for roots and logarithms to be followed round.
    """

    def at_point(*values: jax.Array) -> jax.Array:
        inputs = [*function.operands, *map(_Continued, values)]
        return _continued(function.program.run(inputs, _apply)[0]).here

    for _ in range(arguments[0].ndim - 1):
        at_point = jax.vmap(at_point)
    return jax.vmap(at_point, axis_name=branches.PATH)(*arguments)


def obstacle(function: Closure) -> str | None:
    """The name of the first operation that cannot be continued, if there is one."""
    return _obstacle(function.program, len(function.constants))


@functools.lru_cache(maxsize=64)
def _obstacle(program: Program, num_constants: int) -> str | None:
    shapes = program.inputs
    paths = [jax.ShapeDtypeStruct((2,), jnp.result_type(complex))] * (len(shapes) - num_constants)
    try:
        jax.eval_shape(along_paths, Closure(program, shapes[:num_constants]), *paths)
    except _NotAnalytic as error:
        return error.args[0]
    return None


def _erfc(z: jax.Array) -> jax.Array:
    from jax.scipy.special import wofz  # here, since it may load SciPy

    sign = jnp.where(z.real < 0, -1, 1)  # Faddeeva's function overflows below the real axis
    return 1 - sign + sign * jnp.exp(-z * z) * wofz(1j * sign * z)


def _logaddexp(a: jax.Array, b: jax.Array) -> jax.Array:
    shift = lax.stop_gradient(jnp.maximum(a.real, b.real))
    return shift + branches.log(jnp.exp(a - shift) + jnp.exp(b - shift))


def _sinc(z: jax.Array) -> jax.Array:
    small = jnp.abs(z) < 0.02
    angle, square = np.pi * jnp.where(small, 1, z), (np.pi * z) ** 2
    series = 1 - square / 6 * (1 - square / 20 * (1 - square / 42 * (1 - square / 72)))
    return jnp.where(small, series, jnp.sin(angle) / angle)


# Operations that serve for complex numbers as they are.
_UNCHANGED = frozenset({
    "add", "add_any", "sub", "mul", "div", "neg", "square", "integer_pow", "tan", "tanh",
    "reduce_sum", "reduce_prod", "cumsum", "cumprod", "dot_general", "broadcast_in_dim",
    "concatenate", "stack", "unstack", "tile", "split", "slice", "squeeze", "reshape", "transpose",
    "rev", "pad", "copy", "stop_gradient", "select_n", "gather", "scatter", "scatter-add",
    "dynamic_slice", "dynamic_update_slice", "polynomial",
})  # fmt: skip

_REPLACED: dict[str, Callable[..., jax.Array]] = {
    "exp": branches.exp,
    "exp2": lambda z: branches.exp(math.log(2) * z),
    "expm1": lambda z: computed_once(jnp.expm1(z)),
    "cosh": lambda z: branches.cosh_sinh(z)[0],
    "sinh": lambda z: branches.cosh_sinh(z)[1],
    "cos": lambda z: branches.cosh_sinh(1j * z)[0],
    "sin": lambda z: -1j * branches.cosh_sinh(1j * z)[1],
    "sqrt": branches.sqrt,
    "rsqrt": lambda z: 1 / branches.sqrt(z),
    "cbrt": branches.cbrt,
    "pow": branches.power,
    "log": branches.log,
    "log1p": branches.log1p,
    "asinh": branches.asinh,
    "acosh": branches.acosh,
    "atanh": branches.atanh,
    "asin": lambda z: -1j * branches.asinh(1j * z),
    "acos": lambda z: np.pi / 2 + 1j * branches.asinh(1j * z),
    "atan": lambda z: -1j * branches.atanh(1j * z),
    "logistic": lambda z: (1 + jnp.tanh(z / 2)) / 2,
    "erf": lambda z: 1 - _erfc(z),
    "erfc": _erfc,
}

# Functions of JAX's that are analytic, but are written with abs, max or where.
_REWRITTEN: dict[str, Callable[..., jax.Array]] = {
    "hypot": lambda a, b: branches.sqrt(a * a + b * b),
    "logaddexp": _logaddexp,
    "sinc": _sinc,
}

_WIDE = 8
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2")
_MIXING = ("convert_element_type", "real", "imag", "conj", "abs", "complex", "atan2")
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")


def _apply(operation: Operation, *values: Any) -> list[Any]:
    name = operation.name
    if not any(isinstance(value, _Continued) for value in values):
        return operation.bind(*values)
    if name in _CALLS:
        return _call(operation, values)
    if name == "scan":
        return _scan(operation, values)
    if name in _REPLACED:
        return _on_both(lambda *z: [_REPLACED[name](*z)], map(_continued, values), operation)
    if name == "div" and not isinstance(values[1], _Continued):  # complex division is slow
        return _on_both(lambda z: [z * (1 / values[1])], values[:1], operation)
    if name == "mul" and operation.results[0].size >= _WIDE:
        values = tuple(map(_computed_once, values))
    if name in _UNCHANGED:
        changes = {"preferred_element_type": None, "precision": (lax.Precision.HIGHEST,) * 2}
        same = functools.partial(operation.bind, **(changes if name == "dot_general" else {}))
        return _on_both(same, map(_if_inexact, values), operation)
    if name not in _MIXING:
        raise _NotAnalytic("a comparison, as in `where`" if name in _COMPARISONS else f"`{name}`")
    return [_mix_sides(name, operation.results[0].dtype, *map(_continued, values))]


def _computed_once(value: Any) -> Any:
    """A scalar that XLA will not compute anew for each term of a series that it multiplies."""
    if not isinstance(value, _Continued) or value.here.ndim:
        return value
    return computed_once(value)


def _mix_sides(name: str, dtype: Any, value: _Continued, *others: _Continued) -> _Continued:
    """The operations that pass between real and complex values."""
    here, mirrored = _sides(value)
    if name == "convert_element_type" and jnp.issubdtype(dtype, jnp.inexact):
        if jnp.issubdtype(dtype, jnp.complexfloating):
            return _Continued(here, mirrored)
        return value if value.mirrored is None else _mix_sides("real", dtype, value)
    match name:
        case "real":
            return _Continued((here + mirrored.conj()) * 0.5)
        case "imag":
            return _Continued((here - mirrored.conj()) * -0.5j)
        case "conj":
            return _Continued(mirrored.conj(), here.conj())
        case "abs" if value.mirrored is not None:
            return _Continued(branches.sqrt(here * mirrored.conj()))
        case "complex":
            return _Continued(here + 1j * others[0].here, mirrored + 1j * others[0].here.conj())
        case "atan2":
            point = _sides(_mix_sides("complex", dtype, others[0], value))
            return _mix_sides("imag", dtype, _Continued(*map(branches.log, point)))
    raise _NotAnalytic("a conversion to integers" if name == "convert_element_type" else "`abs`")


def _on_both(function: Callable[..., Any], values: Any, operation: Operation) -> list[Any]:
    """Apply a holomorphic function: at z and, if the operation's result is complex, at conj z."""
    values = list(values)
    here = function(*(v.here if isinstance(v, _Continued) else v for v in values))
    if not jnp.issubdtype(operation.results[0].dtype, jnp.complexfloating):
        return list(map(_Continued, here))
    mirrored = function(*(_sides(v)[1] if isinstance(v, _Continued) else v for v in values))
    return list(map(_Continued, here, mirrored))


def _call(operation: Operation, values: Sequence[Any]) -> list[Any]:
    """Enter a function. A custom derivative is dropped for that of the formula itself."""
    [(inner, constants)] = operation.inner()
    rewritten = _REWRITTEN.get(inner.name_in_jax)
    # A derivative of such a function keeps its name, but has more inputs or outputs.
    if rewritten and (len(values), len(operation.results)) == (rewritten.__code__.co_argcount, 1):
        return _on_both(lambda *z: [rewritten(*z)], map(_continued, values), operation)
    return inner.run([*constants, *values], _apply)


def _scan(operation: Operation, values: Sequence[Any]) -> list[Any]:
    """A loop of fixed length. Its inputs are fixed, carried or sliced, in that order."""
    [(body, constants)] = operation.inner()
    # What is sliced or stacked has one more axis outside the loop than inside.
    inside = body.inputs[len(constants) :]
    whole = sum(a.ndim == b.ndim for a, b in zip(operation.arguments, inside, strict=True))
    results = jax.eval_shape(body.run, body.inputs)
    count = sum(a.ndim == b.ndim for a, b in zip(operation.results, results, strict=True))

    def step(carry: list[Any], inputs: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        results = body.run([*constants, *values[: whole - count], *carry, *inputs], _apply)
        return list(map(_if_inexact, results[:count])), results[count:]

    start = list(map(_if_inexact, values[whole - count : whole]))
    length, reverse = operation.settings["length"], operation.settings["reverse"]
    carry, stacked = lax.scan(step, start, values[whole:], length, reverse)
    return [*carry, *stacked]


def _sides(value: _Continued) -> tuple[jax.Array, jax.Array]:
    return value.here, value.here.conj() if value.mirrored is None else value.mirrored


def _continued(value: Any) -> _Continued:
    if isinstance(value, _Continued):
        return value
    number = jnp.asarray(value).astype(jnp.result_type(complex))
    return _Continued(number, number if jnp.iscomplexobj(value) else None)


def _if_inexact(value: Any) -> Any:
    """Indices and flags stay as they are."""
    if isinstance(value, _Continued) or jnp.issubdtype(jnp.result_type(value), jnp.inexact):
        return _continued(value)
    return value
