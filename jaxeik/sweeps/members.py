"""A sweep's members: their parameters as arrays, and their function as a compiled batch."""

import functools
import hashlib
import numbers
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxeik._jax import Program, cache, compiler_options, read_program
from jaxeik.errors import InputError
from jaxeik.solver.solution import Solution

_PROGRAMS_KEPT = 8
_SPLIT = PartitionSpec("members")
# Memory addresses and source locations, which differ between runs of the same function.
_INCIDENTAL = re.compile(r" at (0x[0-9a-fA-F]+|.+:\d+)")


class Members:
    """The function traced once. Its program maps `shared` and a row of `columns` to `outputs`.

    Attributes:
        shared: what the function closes over.
        columns: the parameters' leaves, with a row for each member.
        outputs: the shapes of the leaves of (values, status) for one member.
        names: their places in that pair, such as values.x.
    """

    def __init__(self, function: Callable, parameters: Any, reduce: Callable | None) -> None:
        if not callable(function) or not (reduce is None or callable(reduce)):
            raise InputError(
                "sweep takes a function of one member's parameters, and so does reduce"
            )
        leaves, structure = jax.tree.flatten(_stack_lists(parameters))
        self.columns = _columns(leaves)

        def restored(data: jax.Array, leaf: Any) -> jax.Array:
            """Random keys travel as their plain data."""
            if _is_key(leaf):
                return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
            return data

        def member(*row: jax.Array) -> tuple[Any, jax.Array]:
            own = jax.tree.unflatten(structure, map(restored, row, leaves))
            value, status = _with_status(function(own))
            return value if reduce is None else reduce(value), status

        row = [jax.ShapeDtypeStruct(column.shape[1:], column.dtype) for column in self.columns]
        closed, shapes = jax.make_jaxpr(member, return_shape=True)(*row)
        self.program, constants = read_program(closed)
        self.shared = list(constants)
        self.outputs, self.structure = jax.tree.flatten(shapes)
        places = [place for place, _ in jax.tree.leaves_with_path(shapes[0])]
        self.names = [f"values{jax.tree_util.keystr(place)}" for place in places] + ["status"]

    def __len__(self) -> int:
        return len(self.columns[0])

    def batch(self, devices: Sequence[Any]) -> Callable[[list[Any], list[Any]], list[jax.Array]]:
        """The compiled map from `shared` and some rows, split evenly over the devices."""
        return _batch(self.program, tuple(devices))

    def compiled(self, devices: Sequence[Any], width: int) -> Callable[[np.ndarray], list[Any]]:
        """The map from `width` row numbers to their outputs. Any thread may call it."""
        rows = [column[np.zeros(width, int)] for column in self.columns]
        types = cache.types(self.shared), cache.types(rows)
        run = _executable(self.program, tuple(devices), types, cache.settings())
        shared = jax.device_put(self.shared, _placement(devices, PartitionSpec()))
        x64 = jax.config.values["jax_enable_x64"]

        def solve_rows(numbers: np.ndarray) -> list[Any]:
            with jax.enable_x64(x64):  # a thread does not inherit it
                return run(shared, [column[numbers] for column in self.columns])

        return solve_rows

    def allocate(self, count: int) -> list[np.ndarray]:
        return [np.zeros((count, *output.shape), output.dtype) for output in self.outputs]

    def identity(self) -> dict[str, str]:
        """What must be equal for two sweeps to give the same results, most telling first."""
        return {
            "precision": jnp.result_type(float).name,
            "parameters": _digest(self.columns),
            "function": _digest([self.program.fingerprint(), self.shared, self.names]),
        }


def _with_status(result: Any) -> tuple[Any, jax.Array]:
    if isinstance(result, Solution) and not np.ndim(result.status):
        return result, result.status
    if isinstance(result, tuple) and len(result) == 2:
        value, status = result
        if getattr(status, "shape", None) == () and status.dtype == np.int32:
            return value, status
    raise InputError(
        "the function must return one Solution, or a pair (value, solution.status), "
        "so that every member has a status"
    )


def _stack_lists(parameters: Any) -> Any:
    """Lists hold an entry for each member; tuples and dictionaries only group."""

    def stack(entries: Any) -> Any:
        if not isinstance(entries, list | range):
            return entries
        if all(isinstance(entry, numbers.Number | list) for entry in entries):
            try:
                return np.array(entries)
            except ValueError as error:
                raise InputError("the lists in parameters are ragged; make them even") from error
        forms = [(jax.tree.structure(e), *map(np.shape, jax.tree.leaves(e))) for e in entries]
        for number, form in enumerate(forms):
            if form != forms[0]:
                raise InputError(
                    f"members 0 and {number} differ in more than their numbers, as two formulas "
                    "or an open and a closed curve do; sweep each kind by itself"
                )
        return jax.tree.map(lambda *leaves: _array_module(leaves).stack(leaves), *entries)

    return jax.tree.map(stack, parameters, is_leaf=lambda node: isinstance(node, list))


def _columns(leaves: list[Any]) -> list[Any]:
    columns = []
    for leaf in leaves:
        data = jax.random.key_data(leaf) if _is_key(leaf) else leaf
        column = data if isinstance(data, jax.core.Tracer) else np.asarray(data)
        if column.dtype.kind not in "biufc" or not np.ndim(leaf):
            raise InputError(
                "parameters must be arrays of numbers with a row for each member, not this "
                f"{type(leaf).__name__} of {column.dtype} and shape {np.shape(leaf)}; "
                "keep what the members share in the function"
            )
        columns.append(column.astype(jax.dtypes.canonicalize_dtype(column.dtype), copy=False))
    lengths = sorted({len(column) for column in columns})
    if len(lengths) > 1:
        raise InputError(f"the parameters have lengths {lengths}; give each a row for each member")
    if not any(lengths):
        raise InputError("parameters is empty; give at least one member")
    return columns


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _array_module(leaves: Sequence[Any]) -> Any:
    return jnp if any(_is_key(a) or isinstance(a, jax.core.Tracer) for a in leaves) else np


@functools.lru_cache(maxsize=_PROGRAMS_KEPT)
def _batch(program: Program, devices: tuple[Any, ...], **options: Any) -> Any:
    def sweep_batch(shared: list[Any], rows: list[Any]) -> list[jax.Array]:
        return jax.vmap(lambda row: program.run([*shared, *row]))(rows)

    # Each device runs its own copy, so a rare and costly branch stays on the device that needs it.
    if len(devices) > 1:
        sweep_batch = jax.shard_map(
            sweep_batch,
            mesh=_placement(devices, _SPLIT).mesh,
            in_specs=(PartitionSpec(), _SPLIT),
            out_specs=_SPLIT,
            check_vma=False,
        )
    return jax.jit(sweep_batch, keep_unused=True, compiler_options=options)


@functools.lru_cache(maxsize=_PROGRAMS_KEPT)
def _executable(program: Program, devices: tuple, types: tuple, settings: tuple) -> Callable:
    """The compiled batch. `settings` only keeps those made under different ones apart."""
    arguments = [
        [
            jax.ShapeDtypeStruct(shape, dtype, weak_type=weak, sharding=_placement(devices, parts))
            for shape, dtype, weak in group
        ]
        for group, parts in zip(types, (PartitionSpec(), _SPLIT), strict=True)
    ]
    function = _batch(program, devices, **compiler_options(one_core=True))
    if len(devices) > 1:
        return function.lower(*arguments).compile()
    return cache.executable(function, arguments, devices[0])


def _placement(devices: Sequence[Any], parts: PartitionSpec) -> NamedSharding:
    return NamedSharding(Mesh(np.array(devices), ("members",)), parts)


def _digest(tree: Any) -> str:
    """A hash of nested sequences that is the same in every process."""
    digest = hashlib.sha256()

    def add(value: Any) -> None:
        if isinstance(value, tuple | list):
            digest.update(b"(%d" % len(value))
            for part in value:
                add(part)
        elif isinstance(value, np.ndarray | jax.Array):
            array = np.asarray(jax.random.key_data(value) if _is_key(value) else value)
            add((array.dtype.str, array.shape, array.tobytes()))
        else:
            text = value if isinstance(value, bytes) else _INCIDENTAL.sub("", repr(value)).encode()
            digest.update(b"%d:%b" % (len(text), text))

    add(tree)
    return digest.hexdigest()
