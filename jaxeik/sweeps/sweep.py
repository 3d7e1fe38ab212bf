"""`sweep` and its result."""

import collections
import contextlib
import math
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxeik.errors import InputError, check_count, is_concrete
from jaxeik.storage import MAX_ARCHIVE_BYTES, PathLike
from jaxeik.sweeps import processes
from jaxeik.sweeps.folder import Folder
from jaxeik.sweeps.members import Members, trace

_CPU_BATCH = 8  # small enough for the cache: see experiments/large_sweep.py
_ACCELERATOR_BATCH = 256
_USUAL_CHUNK = 1024
_USUAL_CHUNK_BYTES = 2**27
_MAX_COUNT = 10**9 - 1
_IN_FLIGHT = 4  # batches queued ahead, so that no device waits for Python


class Sweep(NamedTuple):
    """What `sweep` found.

    Attributes:
        values: the pytree that one member gives, with a row for each member in every array.
        status: each member's `Status` code.
    """

    values: Any
    status: Any


def sweep(
    function: Callable[[Any], Any],
    parameters: Any,
    reduce: Callable[[Any], Any] | None = None,
    *,
    folder: PathLike | None = None,
    chunk_size: int | None = None,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
) -> Sweep:
    """Solve for many members in bounded memory, on every device and process.

    Under `jax.distributed`, make the same call in every process; each gets the whole result.

    Args:
        function: one member's parameters -> a `Solution`, or a pair (value, solution.status).
        parameters: an array, a list, or a pytree of them, with an entry for each member.
        reduce: what the function gave -> the pytree to keep. None keeps all.
        folder: save each chunk here as it is done. The same call then resumes.
        chunk_size: members between saves, and between exchanges among processes.
        batch_size: members that a device solves at once, which sets the working memory.
        devices: the local devices to use. None is all of them.
        progress: show a bar on standard error.

    Returns:
        `values` and `status` as NumPy arrays or, under jit or grad, as traced ones.
    """
    members = trace(function, parameters, reduce)
    devices = _devices(devices)
    if batch_size is None:
        batch_size = _CPU_BATCH if devices[0].platform == "cpu" else _ACCELERATOR_BATCH
    check_count("batch_size", batch_size, 1, _MAX_COUNT)
    width = int(batch_size) * len(devices)
    chunk_size = _chunk_size(chunk_size, members, width)
    # Under jit even concrete members are staged out, and so is this empty array.
    if is_concrete(members.shared, members.columns, jax.device_put(np.zeros(0))):
        runner = _Runner(members, devices, width)
        results = _run(runner, folder, chunk_size, progress)
    elif folder is None:
        results = _run_traced(members, devices, width)
    else:
        raise InputError(
            "a sweep under jit, vmap or grad cannot use a folder; differentiate inside the "
            "function instead, with jax.grad(loss, has_aux=True)"
        )
    return Sweep(*jax.tree.unflatten(members.structure, results))


def _devices(devices: Any) -> list[Any]:
    if devices is None:
        # None, a device or a platform's name.
        default = jax.config.jax_default_device  # type: ignore[attr-defined]
        return jax.local_devices(backend=getattr(default, "platform", default))
    devices = list(devices) if isinstance(devices, Sequence | np.ndarray) else [devices]
    local = all(
        isinstance(d, jax.Device) and d in jax.local_devices(backend=d.client) for d in devices
    )
    if not local or len({d.platform for d in devices}) != 1 or len(set(devices)) < len(devices):
        raise InputError("devices must be distinct ones of one kind, from jax.local_devices()")
    return devices


def _member_bytes(members: Members) -> int:
    return sum(math.prod(output.shape) * output.dtype.itemsize for output in members.outputs)


def _chunk_size(given: int | None, members: Members, width: int) -> int:
    if given is None:
        batches = min(_USUAL_CHUNK, _USUAL_CHUNK_BYTES // _member_bytes(members)) // width
        given = max(batches, 1) * width * jax.process_count()
    check_count("chunk_size", given, 1, _MAX_COUNT)
    # Half the limit: no chunk is written that could not be read.
    return max(1, min(int(given), MAX_ARCHIVE_BYTES // 2 // _member_bytes(members)))


def _run_traced(members: Members, devices: list[Any], width: int) -> list[Any]:
    count = len(members)
    rows = np.minimum(np.arange(-(-count // width) * width), count - 1).reshape(-1, width)
    batch = jax.checkpoint(members.batch(devices), prevent_cse=False)
    columns = [jnp.asarray(column)[rows] for column in members.columns]
    outputs = lax.map(lambda rows: batch(members.shared, rows), columns)
    return [output.reshape(rows.size, *output.shape[2:])[:count] for output in outputs]


class _Runner:
    """Feeds the one compiled program, whose width no count of members changes."""

    def __init__(self, members: Members, devices: list[Any], width: int) -> None:
        self.members, self._width, self._batch = members, width, members.batch(devices)
        mesh = Mesh(np.array(devices), ("members",))
        self._split = NamedSharding(mesh, PartitionSpec("members"))
        self._shared = jax.device_put(members.shared, NamedSharding(mesh, PartitionSpec()))

    def allocate(self, count: int) -> list[np.ndarray]:
        return [np.zeros((count, *out.shape), out.dtype) for out in self.members.outputs]

    def chunk(self, span: slice) -> list[np.ndarray]:
        """The outputs of a run of members, of which each process solves an equal share."""
        count = span.stop - span.start
        share = -(-count // jax.process_count())
        parts = self.allocate(share)
        for offset, outputs in self._batches(span.start + share * jax.process_index(), share, span):
            for part, output in zip(parts, outputs, strict=True):
                part[offset : offset + self._width] = np.asarray(output)[: share - offset]
        return [part[:count] for part in processes.gather(parts)]

    def _batches(self, first: int, count: int, span: slice) -> Iterator[tuple[int, Any]]:
        queue: collections.deque[tuple[int, Any]] = collections.deque()
        for offset in range(0, count, self._width):
            rows = np.minimum(first + offset + np.arange(self._width), span.stop - 1)
            inputs = jax.device_put([column[rows] for column in self.members.columns], self._split)
            queue.append((offset, self._batch(self._shared, inputs)))
            if len(queue) > _IN_FLIGHT:
                yield queue.popleft()
        yield from queue


def _run(runner: _Runner, path: PathLike | None, chunk_size: int, progress: bool) -> list[Any]:
    from tqdm.auto import tqdm

    members, first = runner.members, jax.process_index() == 0
    identity = members.identity() if path is not None or jax.process_count() > 1 else {}
    processes.check_same(f"{identity} {chunk_size}")
    folder = None
    with processes.failing_together():
        _check_memory(members)
        results, done = runner.allocate(len(members)), np.zeros(len(members), bool)
        if path is not None and first:  # the others need not share its file system
            folder = Folder(path, members, identity)
            folder.load(results, done)

    def keep(span: slice, parts: list[np.ndarray]) -> None:
        for result, part in zip(results, parts, strict=True):
            result[span] = part

    [done] = processes.from_first([done])
    for span in _spans(done, chunk_size) if jax.process_count() > 1 else ():
        keep(span, processes.from_first([result[span] for result in results]))
    shown = progress and first
    with tqdm(
        total=len(done), initial=int(done.sum()), desc="sweep", unit="member", disable=not shown
    ) as bar:
        for span in _spans(~done, chunk_size):
            parts = runner.chunk(span)
            keep(span, parts)
            with processes.failing_together():
                if folder is not None:
                    folder.save(span, parts)
            bar.update(span.stop - span.start)
    return results


def _spans(chosen: np.ndarray, longest: int) -> Iterator[slice]:
    """The runs of chosen members, cut to a length."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False))
    for begin, end in edges.reshape(-1, 2).tolist():
        for start in range(begin, end, longest):
            yield slice(start, min(start + longest, end))


def _check_memory(members: Members) -> None:
    memory = math.inf
    with contextlib.suppress(AttributeError, ValueError):  # not every system tells
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    needed = len(members) * _member_bytes(members)
    if needed > memory:
        raise InputError(
            f"the results of {len(members):,} members would take {needed / 1e9:,.0f} GB, more "
            "than this machine has; pass a reduce function that keeps less of each"
        )
