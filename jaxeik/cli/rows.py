"""The rows of `jaxeik sweep`: files are fitted in parallel, and their arcs solved in batches."""

import argparse
import collections
import concurrent.futures as futures
import multiprocessing
import os
import signal
import threading
import warnings
from collections.abc import Generator, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxeik._jax import compiled
from jaxeik._jax.compilation import default_device
from jaxeik.caustic.caustic import Caustic
from jaxeik.cli import options as shared
from jaxeik.cli import runtime
from jaxeik.cli.arcs import fit_file
from jaxeik.errors import InputError
from jaxeik.media.medium import Index
from jaxeik.methods.base import Method
from jaxeik.solve import solve
from jaxeik.status import Status
from jaxeik.sweeps.sweep import usable_cores

BAD_FILE, CRASH = "bad_file", "internal_error"

Row = dict[str, Any]

_BATCH = 8  # files that a process takes at once, and arcs that it solves at once
_MANY = 16  # files; fewer repay neither a process nor the compiling of a batch
_BATCH_NODES = 10**6  # a finer mesh is solved in smaller batches, to bound the memory
_MESH = "status", "v", "x", "y", "error", "valid"

_in_worker: dict[str, Any] = {}


def rows_of_files(
    names: list[str], index: Index, method: Method, options: argparse.Namespace
) -> Generator[list[Row], None, None]:
    """Each file's rows, in the order that they are done."""
    cores = usable_cores() if default_device().platform == "cpu" else 1
    size = _BATCH if len(names) >= _MANY else 1
    groups = [names[start : start + size] for start in range(0, len(names), size)]
    jobs = min(options.jobs or min(cores, len(names) // _MANY), len(groups))
    width = min(size, max(1, _BATCH_NODES // (options.num_u * options.num_v)))
    if jobs > 1:
        yield from _in_processes(groups, jobs, width, options)
    else:
        for group in groups:
            yield from _group_rows(group, width, index, method, options)


def _in_processes(
    groups: list[list[str]], jobs: int, width: int, options: argparse.Namespace
) -> Iterator[list[Row]]:
    # Processes, since a fit is mostly Python. They already fill the cores, and may share a GPU.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    others = set(multiprocessing.active_children())
    spawn = multiprocessing.get_context("spawn")  # JAX does not survive a fork
    with futures.ProcessPoolExecutor(jobs, spawn, _start_worker) as pool:
        try:
            pending = [pool.submit(_work, group, width, options) for group in groups]
            for job in futures.as_completed(pending):
                yield from job.result()
        except futures.BrokenExecutor as error:
            raise InputError(
                "a worker was killed, perhaps for want of memory; run again with fewer --jobs"
            ) from error
        finally:
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()


def _start_worker() -> None:
    def end_with_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    threading.Thread(target=end_with_parent, daemon=True).start()


def _work(names: list[str], width: int, options: argparse.Namespace) -> list[list[Row]]:
    with runtime.configured(options.device, options.precision):
        if not _in_worker:
            with warnings.catch_warnings(action="ignore"):  # the parent has shown them
                index, method = shared.chosen_index(options), shared.chosen_method(options)
            _in_worker.update(index=index, method=method)
        return _group_rows(names, width, options=options, **_in_worker)


def _group_rows(
    names: list[str], width: int, index: Index, method: Method, options: argparse.Namespace
) -> list[list[Row]]:
    rows: dict[str, list[Row]] = {}
    kinds = collections.defaultdict(list)  # arcs that differ only in their numbers
    for name in names:
        try:
            with warnings.catch_warnings(record=True, action="always", category=UserWarning) as log:
                _, caustics, notes = fit_file(name, index, options)
        except Exception as error:  # one strange file must not cost the rest
            rows[name] = [_failure(name, error)]
            continue
        message = "; ".join(notes + [str(warning.message) for warning in log or ()])
        rows[name] = [
            {"file": name, "arc": n + 1, "message": message} for n in range(len(caustics))
        ]
        for row, caustic in zip(rows[name], caustics, strict=True):
            leaves, structure = jax.tree.flatten(caustic)
            kinds[structure, *map(np.shape, leaves)].append((row, caustic))
    for arcs in kinds.values():
        for start in range(0, len(arcs), width):
            batch = arcs[start : start + width]
            try:
                meshes = _solve([caustic for _, caustic in batch], width, method, options)
                for (row, caustic), mesh in zip(batch, meshes, strict=True):
                    row |= _figures(caustic, row["message"], *mesh)
            except Exception as error:
                rows |= {row["file"]: [_failure(row["file"], error)] for row, _ in batch}
    return list(rows.values())


def _failure(name: str, error: Exception) -> Row:
    if isinstance(error, InputError):
        return {"file": name, "status": BAD_FILE, "message": str(error)}
    return {"file": name, "status": CRASH, "message": f"{type(error).__name__}: {error}"}


def _solve(caustics: list[Caustic], width: int, method: Method, options: argparse.Namespace) -> Any:
    """The `_MESH` of each. A short batch is padded, so that one program serves."""
    sizes = {"num_u": options.num_u, "num_v": options.num_v}
    if width == 1:
        return [jax.device_get(_mesh(caustics[0], options.v_max, method, **sizes))]
    medium = set(map(id, jax.tree.leaves(caustics[0].index)))  # a large grid is not copied
    is_own = jax.tree.map(lambda leaf: id(leaf) not in medium, caustics[0])
    padded = caustics + caustics[-1:] * (width - len(caustics))
    own = jax.tree.map(lambda *each: np.stack(each), *(eqx.filter(c, is_own) for c in padded))
    common = eqx.filter(caustics[0], is_own, inverse=True)
    meshes = jax.device_get(_meshes(own, common, options.v_max, method, **sizes))
    return list(zip(*meshes, strict=True))[: len(caustics)]


def _mesh(caustic: Caustic, v_max: Any, method: Method, **sizes: int) -> list[Any]:
    solution = solve(caustic, v_max, method=method, **sizes)
    return [getattr(solution, name) for name in _MESH]


@compiled
def _meshes(own: Caustic, common: Caustic, v_max: Any, method: Method, **sizes: int) -> list[Any]:
    return jax.vmap(lambda own: _mesh(eqx.combine(own, common), v_max, method, **sizes))(own)


def _figures(caustic: Caustic, notes: str, code: int, *mesh: np.ndarray) -> Row:
    status, (v, x, y, error, valid) = Status(int(code)), mesh
    accuracy = {}
    if valid[1:].any():
        size = np.sqrt(np.mean(error[valid] ** 2))
        scale = np.sqrt(np.mean(np.hypot(x - x[0], y - y[0])[valid] ** 2))
        accuracy = {"error": float(size), "relative_error": float(size / scale)}
    assert caustic.fit is not None
    return {
        "status": status.name.lower(),
        "points": int(caustic.fit.num_points),
        "closed": int(caustic.closed),
        "noise": float(caustic.fit.noise),
        "length": float(caustic.length),
        "side": "left" if float(caustic.side) > 0 else "right",
        "v_max": float(v[-1]),
        "valid_fraction": float(valid.mean()),
        "valid_depth": float(v[valid.all(axis=1)].max(initial=0)),
        **accuracy,
        "message": "; ".join(filter(None, [status.message if status else "", notes])),
    }
