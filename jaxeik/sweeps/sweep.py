"""`sweep` and its result."""

import contextlib
import itertools
import math
import os
import textwrap
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from jaxeik._jax import is_staged
from jaxeik._jax.compilation import default_device
from jaxeik.errors import InputError, check_count, is_concrete
from jaxeik.status import in_words
from jaxeik.storage import MAX_ARCHIVE_BYTES, PathLike
from jaxeik.sweeps import processes
from jaxeik.sweeps.folder import Folder, check_memory, is_private
from jaxeik.sweeps.members import Members

_CPU_BATCH = 16  # the quickest: see experiments/large_sweep.py
_ACCELERATOR_BATCH = 256
_ACCELERATOR_THREADS = 3  # one batch runs while one is sent and one fetched
_USUAL_CHUNK = 1024
_USUAL_CHUNK_BYTES = 2**27
_MAX_COUNT = 10**9 - 1  # a chunk's name has nine digits
_NUMBERS_PRINTED = 24  # of one array; a longer one shows its ends


class Sweep(NamedTuple):
    """What `sweep` found.

    Attributes:
        values: the pytree that one member gives, with a row for each member in every array.
        status: each member's `Status` code.
    """

    values: PyTree
    status: Int[Array | np.ndarray, " members"]

    def __repr__(self) -> str:
        if not isinstance(self.status, np.ndarray | jax.Array) or not is_concrete(self):
            return f"Sweep(values={self.values!r}, status={self.status!r})"
        lines = [f"Sweep of {self.status.size:,} members: {in_words(self.status).strip('<>')}"]
        for place, leaf in jax.tree.leaves_with_path(self):
            if not is_private(name := jax.tree_util.keystr(place)[1:]):
                ends = 3 if np.ndim(leaf) == 1 else 1
                with np.printoptions(threshold=_NUMBERS_PRINTED, edgeitems=ends):
                    text = str(np.asarray(leaf)).replace("\n\n", "\n")
                lines.append(f"  {name}: " + textwrap.indent(text, " " * (len(name) + 4)).lstrip())
        return "\n".join(lines)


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
    keep_earlier: bool = False,
) -> Sweep:
    """Solve for many members in bounded memory, on every core, device and process.

    Under `jax.distributed`, make the same call in every process; each gets the whole result.

    Args:
        function: one member's parameters -> a `Solution`, or a pair (value, solution.status).
        parameters: an array, a list, or a pytree of them, with an entry for each member.
        reduce: what the function gave -> the pytree to keep. None keeps all.
        folder: save each chunk here as it is done. The same call then resumes.
        chunk_size: members between saves, and between exchanges among processes.
        batch_size: members that a core or a device solves at once, which sets the working memory.
        devices: the local devices to use. None is all of them.
        progress: show a bar on standard error.
        keep_earlier: your word that the folder is this function's, though another version of
            jaxeik or JAX filled it.

    Returns:
        `values` and `status` as NumPy arrays or, under jit or grad, as traced ones.

    Example:
        >>> def length(radius):
        ...     arc = je.Caustic.from_function(lambda t: (radius * jnp.cos(t), jnp.sin(t)), 0, 2)
        ...     return arc.length.round(3), arc.status
        >>> je.sweep(length, [1.0, np.nan]).status.tolist()
        [0, 5]
    """
    members = Members(function, parameters, reduce)
    devices = _devices(devices)
    if batch_size is None:
        batch_size = _CPU_BATCH if devices[0].platform == "cpu" else _ACCELERATOR_BATCH
    check_count("batch_size", batch_size, 1, _MAX_COUNT)
    width = int(batch_size) * len(devices)
    chunk_size = _chunk_size(chunk_size, members, width)
    if not is_staged() and is_concrete(members.shared, members.columns):
        results = _run(members, devices, width, chunk_size, folder, keep_earlier, progress)
    elif folder is None:
        results = _run_traced(members, devices, width)
    else:
        raise InputError(
            "a sweep under jit, vmap or grad cannot use a folder; differentiate inside the "
            "function instead, with jax.grad(loss, has_aux=True)"
        )
    return Sweep(*jax.tree.unflatten(members.structure, results))


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):  # a job on a cluster may have only some of them
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _devices(devices: Any) -> list[Any]:
    if devices is None:
        return jax.local_devices(backend=default_device().platform)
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


def _run(
    members: Members,
    devices: list[Any],
    width: int,
    chunk_size: int,
    path: PathLike | None,
    keep_earlier: bool,
    progress: bool,
) -> list[np.ndarray]:
    from tqdm.auto import tqdm

    first, alone = jax.process_index() == 0, jax.process_count() == 1
    identity = {} if path is None and alone else members.identity()
    processes.check_same(f"{identity} {chunk_size}")
    folder = None
    with processes.failing_together():
        check_memory(len(members), _member_bytes(members))
        results, done = members.allocate(len(members)), np.zeros(len(members), bool)
        if path is not None and first:  # the others need not share its file system
            folder = Folder(path, len(members), identity, keep_earlier)
            folder.load(dict(zip(members.names, results, strict=True)), done)

    def keep(span: slice, parts: list[np.ndarray]) -> None:
        for result, part in zip(results, parts, strict=True):
            result[span] = part

    [done] = processes.from_first([done])
    for span in () if alone else _spans(done, chunk_size):
        keep(span, processes.from_first([result[span] for result in results]))
    if done.all():
        return results
    chunks = _solve_chunks(members, devices, width, _spans(~done, chunk_size))
    hidden = not (progress and first)
    bar = tqdm(None, "sweep", len(done), initial=int(done.sum()), unit="member", disable=hidden)
    with bar, contextlib.closing(chunks):
        for span, parts in chunks:
            keep(span, parts)
            with processes.failing_together():
                if folder is not None:
                    folder.save(span, dict(zip(members.names, parts, strict=True)))
            bar.update(span.stop - span.start)
    return results


def _solve_chunks(
    members: Members, devices: list[Any], width: int, spans: Iterable[slice]
) -> Generator[tuple[slice, list[np.ndarray]], None, None]:
    """The outputs of each run of members, of which each process solves an equal share.

    Threads feed one compiled batch, and go on with the next chunk while this one is saved.
    """
    solve_rows = members.compiled(devices, width)
    threads = _ACCELERATOR_THREADS
    if devices[0].platform == "cpu":
        threads = -(-usable_cores() // len(devices)) + 1  # a core is idle between its batches

    def fill(parts: list[np.ndarray], offset: int, first: int, last: int) -> None:
        outputs = solve_rows(np.minimum(first + offset + np.arange(width), last))
        for part, output in zip(parts, outputs, strict=True):
            part[offset : offset + width] = np.asarray(output)[: len(part) - offset]

    def start(span: slice) -> tuple[slice, list[np.ndarray], list[Future]]:
        share = -(-(span.stop - span.start) // jax.process_count())
        parts, first = members.allocate(share), span.start + share * jax.process_index()
        offsets = range(0, share, width)
        return span, parts, [pool.submit(fill, parts, at, first, span.stop - 1) for at in offsets]

    pool = ThreadPoolExecutor(threads, "sweep")
    try:
        for (span, parts, jobs), _ in itertools.pairwise(
            itertools.chain(map(start, spans), [(slice(0), [], [])])
        ):
            for job in jobs:
                job.result()
            yield span, [part[: span.stop - span.start] for part in processes.gather(parts)]
    finally:
        pool.shutdown(cancel_futures=True)


def _spans(chosen: np.ndarray, longest: int) -> Iterator[slice]:
    """The runs of chosen members, cut to a length."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False))
    for begin, end in edges.reshape(-1, 2).tolist():
        for start in range(begin, end, longest):
            yield slice(start, min(start + longest, end))
