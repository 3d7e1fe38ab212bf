"""A traced function as a plain list of operations. Only this file reads a jaxpr.

Two programs are equal when they do the same to their inputs, derivatives included, so they can
share compiled code. Whatever is not understood here makes a program equal to itself alone: it
is then compiled again, which is slow but right.
"""

import functools
import os
import pickle
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxeik._jax.meshes import without_mesh
from jaxeik.errors import UnsupportedJaxError

_JAX = os.path.dirname(jax.__file__) + os.sep
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_RULES_COMPARED = 5  # orders of derivative: a march takes two, and a user's Hessian two more
_SURPRISES = AttributeError, LookupError, TypeError


class Constant(NamedTuple):
    """An array in a program's fingerprint."""

    dtype: str
    shape: tuple[int, ...]
    data: bytes


class Operation(NamedTuple):
    """One primitive. Each of `inputs` is the place of an earlier value, or a 1-tuple of its own."""

    primitive: Any
    settings: dict[str, Any]
    inputs: tuple[Any, ...]
    arguments: tuple[jax.ShapeDtypeStruct, ...]
    results: tuple[jax.ShapeDtypeStruct, ...]

    @property
    def name(self) -> str:
        return self.primitive.name

    def bind(self, *values: Any, **changes: Any) -> list[Any]:
        try:
            settings = self.primitive.get_bind_params(self.settings | changes)
            results = self.primitive.bind(*values, **settings)
        except _SURPRISES as error:
            raise UnsupportedJaxError(f"repeat its `{self.name}`") from error
        return results if self.primitive.multiple_results else [results]

    def inner(self) -> Iterator[tuple["Program", tuple[Any, ...]]]:
        """The functions that it calls, each with its constants."""
        for value in self.settings.values():
            for item in value if isinstance(value, tuple | list) else [value]:
                if hasattr(item, "eqns"):
                    yield _read_once(item)


class Program:
    """Operations on numbered values: the constants, the arguments, and then each result."""

    def __init__(self, inputs: tuple, operations: tuple, outputs: tuple, source: str) -> None:
        self.inputs: tuple[jax.ShapeDtypeStruct, ...] = inputs
        self.operations: tuple[Operation, ...] = operations
        self.outputs, self.source = outputs, source
        self.recipe: tuple | None = None  # A function and arguments that make it again, if any do.
        self._fingerprints: dict[int, Hashable] = {}

    def run(self, values: Sequence[Any], apply: Callable[..., list[Any]] = Operation.bind) -> list:
        """The outputs, with `apply(operation, *inputs)` doing each operation."""
        known = list(values)

        def look_up(place: Any) -> Any:
            return place[0] if isinstance(place, tuple) else known[place]

        for operation in self.operations:
            known += apply(operation, *map(look_up, operation.inputs))
        return list(map(look_up, self.outputs))

    def uses(self, primitive: str) -> bool:
        return any(
            each.name == primitive or any(inner.uses(primitive) for inner, _ in each.inner())
            for each in self.operations
        )

    @property
    def name_in_jax(self) -> str:
        """The name of the function of JAX's own that this was traced from, if any."""
        name, _, place = self.source.partition(" at ")
        return name if place.startswith(_JAX) else ""

    def fingerprint(self, orders: int = _RULES_COMPARED) -> Hashable:
        """Nested tuples that describe every operation, and this many orders of custom rules."""
        if orders not in self._fingerprints:
            try:
                body: Hashable = tuple(_describe(each, orders) for each in self.operations)
            except (*_SURPRISES, ValueError):  # A user's rule may refuse some tangents.
                body = object()
            self._fingerprints[orders] = _key(self.inputs), body, _key(self.outputs)
        return self._fingerprints[orders]

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.fingerprint())

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Program) and self.fingerprint() == other.fingerprint()
        )

    def __deepcopy__(self, memo: Any) -> "Program":
        return self  # it never changes, and JAX knows its primitives by identity

    def __reduce__(self) -> tuple:
        if self.recipe is not None:
            return self.recipe
        raise pickle.PicklingError(
            "a traced curve or index cannot be pickled; make it anew in each process, or pass a "
            "solution through Solution.save and jaxeik.load"
        )

    def __repr__(self) -> str:
        return f"Program({len(self.operations)} operations)"


def read_program(traced: Any) -> tuple[Program, tuple[Any, ...]]:
    """The program of what `jax.make_jaxpr` made, and its constants: every real number in it."""
    try:
        return _read(getattr(traced, "jaxpr", traced), list(getattr(traced, "consts", ())))
    except _SURPRISES as error:
        raise UnsupportedJaxError("read the functions that it traces") from error


_read_once = functools.lru_cache(maxsize=512)(read_program)  # JAX reuses a jitted function's trace


def _read(jaxpr: Any, constants: list[Any]) -> tuple[Program, tuple[Any, ...]]:
    def is_number(atom: Any) -> bool:
        kind = atom.aval
        return isinstance(atom, core.Literal) and jnp.issubdtype(kind.dtype, jnp.inexact)

    def is_count(atom: Any) -> bool:
        return isinstance(atom, core.Literal) and not is_number(atom)

    def shapes(atoms: Sequence[Any]) -> tuple[jax.ShapeDtypeStruct, ...]:
        return tuple(jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in atoms)

    atoms = [*(atom for each in jaxpr.eqns for atom in each.invars), *jaxpr.outvars]
    numbers = list(filter(is_number, atoms))
    inputs = [*numbers, *jaxpr.constvars, *jaxpr.invars]
    variables = [*inputs, *(result for each in jaxpr.eqns for result in each.outvars)]
    places = {id(variable): place for place, variable in enumerate(variables)}

    def find(atoms: Sequence[Any]) -> tuple[Any, ...]:
        return tuple((a.val,) if is_count(a) else places[id(a)] for a in atoms)

    operations = tuple(
        Operation(e.primitive, e.params, find(e.invars), shapes(e.invars), shapes(e.outvars))
        for e in jaxpr.eqns
    )
    source = getattr(getattr(jaxpr, "debug_info", None), "func_src_info", None) or ""
    program = Program(shapes(inputs), operations, find(jaxpr.outvars), source)
    return program, (*(np.array(atom.val, atom.aval.dtype) for atom in numbers), *constants)


def _describe(operation: Operation, orders: int) -> Hashable:
    inner = list(operation.inner())
    settings = operation.settings
    rule: Hashable = None
    # A rule is a Python function, wrapped anew at each trace. This package's own rules follow
    # from the function that they belong to. Another's derivative is known by tracing it.
    ours = any(f" at {_PACKAGE}" in program.source for program, _ in inner)
    if operation.name == "custom_jvp_call" or (ours and operation.name == "custom_vmap_call"):
        settings = {name: value for name, value in settings.items() if not _is_rule(value)}
        if orders and not ours:
            derivative, constants = _derivative(operation)
            rule = derivative.fingerprint(orders - 1), _key(constants)
    called = tuple((program.fingerprint(orders), _key(constants)) for program, constants in inner)
    shape = _key(operation.inputs), _key(operation.results)
    return operation.primitive, shape, _key(sorted(settings.items())), called, rule


def _is_rule(value: Any) -> bool:
    return hasattr(value, "call_wrapped") or type(value).__name__ == "ClosedRule"


def _derivative(operation: Operation) -> tuple[Program, tuple[Any, ...]]:
    closed_over = operation.settings["num_consts"]

    def derivative(*values: Any) -> Any:
        call, free = functools.partial(operation.bind, *values[:closed_over]), values[closed_over:]
        steps = [
            value if jnp.issubdtype(value.dtype, jnp.inexact) else np.zeros(value.shape, jax.float0)
            for value in free
        ]
        return jax.jvp(call, free, tuple(steps))

    with without_mesh():
        return read_program(jax.make_jaxpr(derivative)(*operation.arguments))


def _key(value: Any) -> Hashable:
    """Equal only for equal settings. Called functions are described apart."""
    if isinstance(value, tuple | list):
        return tuple(map(_key, value))
    if isinstance(value, jax.ShapeDtypeStruct):
        return value.shape, str(value.dtype)
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, np.ndarray | jax.Array) or hasattr(value, "__array_priority__"):
        array = np.asarray(value)  # a traced one raises a TypeError
        return Constant(array.dtype.str, array.shape, array.tobytes())
    if hasattr(value, "eqns"):
        return None
    return value if isinstance(value, Hashable) else id(value)
