"""Turn a Python function into a pytree, so that the numbers in it are data.

A closure may hold traced values, which must pass through jit and vmap as leaves, and plain
numbers, which must not cause a new compilation each time they change. Tracing the function
once separates both from its operations.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxeik.errors import InputError
from jaxeik.numerics.replay import evaluate


class Program:
    """A function's operations. Two are equal when they differ only in lifted numbers."""

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        self.jaxpr = jaxpr
        self._key = _fingerprint(jaxpr)
        self._hash = hash(self._key)

    @property
    def fingerprint(self) -> Hashable:
        """Nested tuples that describe every operation."""
        return self._key

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)

    def __repr__(self) -> str:
        return f"Program({len(self.jaxpr.eqns)} operations)"


class Lifted(eqx.Module):
    """A function of real scalars. Its program takes `constants`, then the arguments."""

    program: Program = eqx.field(static=True)
    constants: tuple[Any, ...]

    def __call__(self, *arguments: Any) -> jax.Array:
        jaxpr = self.program.jaxpr

        def scalar(*values: jax.Array) -> jax.Array:
            return jnp.asarray(evaluate(jaxpr, (), [*self.constants, *values])[0])

        dtype = jaxpr.invars[-1].aval.dtype  # type: ignore[attr-defined]
        arrays = jnp.broadcast_arrays(*(jnp.asarray(value, dtype) for value in arguments))
        for _ in range(arrays[0].ndim):
            scalar = jax.vmap(scalar)
        return scalar(*arrays)


def lift(
    function: Callable[..., Any], name: str, num_arguments: int, shape: tuple[int, ...]
) -> Lifted:
    """Trace a user's function of scalars, which must return real numbers of this shape."""
    closed = _trace(function, name, num_arguments, shape)
    variables, constants = list(closed.jaxpr.constvars), list(closed.consts)

    def hoist(atom: Any) -> Any:
        aval = atom.aval
        if not (isinstance(atom, core.Literal) and jnp.issubdtype(aval.dtype, jnp.inexact)):
            return atom
        variables.append(core.Var(aval))
        constants.append(np.array(atom.val, aval.dtype))
        return variables[-1]

    equations = [eqn.replace(invars=list(map(hoist, eqn.invars))) for eqn in closed.jaxpr.eqns]
    jaxpr = closed.jaxpr.replace(
        constvars=[],
        invars=[*variables, *closed.jaxpr.invars],
        eqns=equations,
        debug_info=closed.jaxpr.debug_info.with_unknown_names(),
    )
    # Copies, so that a later change to the caller's NumPy array cannot reach the pytree.
    leaves = (value if isinstance(value, jax.Array) else np.array(value) for value in constants)
    return Lifted(Program(jaxpr), tuple(leaves))


def _trace(
    function: Callable[..., Any], name: str, num_arguments: int, shape: tuple[int, ...]
) -> core.ClosedJaxpr:
    dtype = jnp.result_type(float)

    def checked(*arguments: jax.Array) -> jax.Array:
        result = jnp.asarray(function(*arguments))
        if result.shape != shape or jnp.iscomplexobj(result):
            wanted = f"{shape[0]} real numbers" if shape else "one real number"
            raise InputError(
                f"{name} must return {wanted}, not {result.dtype} of shape {result.shape}"
            )
        return result.astype(dtype)

    try:
        return jax.make_jaxpr(checked)(*[jax.ShapeDtypeStruct((), dtype)] * num_arguments)
    except TypeError as error:  # JAX's own tracing errors are TypeErrors too
        raise InputError(
            f"{name} cannot be traced ({str(error).splitlines()[0]}); write it for scalars with "
            "jax.numpy, not with math, NumPy or if"
        ) from error


def _fingerprint(value: Any) -> Hashable:
    if isinstance(value, core.ClosedJaxpr):
        return _inner_fingerprint(value)
    if isinstance(value, core.Jaxpr):
        jaxpr = value
        names: dict[core.Var, int] = {}

        def name(atom: Any) -> Hashable:
            if isinstance(atom, core.Literal):
                return _contents(atom.val)
            return names.setdefault(atom, len(names)), atom.aval.str_short()

        inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
        body = tuple(
            (eqn.primitive, tuple(map(name, [*eqn.invars, *eqn.outvars])), _settings(eqn))
            for eqn in jaxpr.eqns
        )
        return inputs, body, tuple(map(name, jaxpr.outvars))
    if isinstance(value, tuple | list):
        return tuple(map(_fingerprint, value))
    if hasattr(value, "call_wrapped"):
        # A custom derivative is wrapped anew at each trace; where it was written is stable.
        return value.debug_info.func_src_info
    if hasattr(value, "rule") and hasattr(value, "debug"):  # and so is a custom vmap
        return value.debug.func_src_info
    return value if isinstance(value, Hashable) else id(value)


@functools.lru_cache(maxsize=64)
def _inner_fingerprint(closed: core.ClosedJaxpr) -> Hashable:
    """Kept, because a jitted function inside, which may be a whole solve, is traced only once."""
    return _fingerprint(closed.jaxpr), tuple(map(_contents, closed.consts))


def _settings(equation: core.JaxprEqn) -> Hashable:
    return tuple((key, _fingerprint(value)) for key, value in sorted(equation.params.items()))


def _contents(value: Any) -> Hashable:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.dtype.str, array.shape, array.tobytes()
