"""Where a call does its work, and where it leaves its results."""

import contextlib
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.sharding import NamedSharding

from jaxeik._jax.arrays import Tree
from jaxeik._jax.meshes import broadcast_parts, over_shards
from jaxeik.errors import InputError, is_concrete


def is_staged() -> bool:
    """Whether a transform is tracing now, so that even concrete inputs may give tracers."""
    try:
        return type(core.find_top_trace(())).__name__ != "EvalTrace"
    except (AttributeError, TypeError):
        return not is_concrete(jax.device_put(np.zeros(0)))


def is_plain(*trees: Any) -> bool:
    """Whether this is a call on known values, outside jit, vmap and grad."""
    return not is_staged() and is_concrete(trees)


def default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def is_host(device: Any) -> bool:
    """Whether this is a CPU, whose arrays NumPy reads at no cost."""
    return device.platform == "cpu"


def arranger(*trees: Any) -> Any:
    """NumPy or jax.numpy, whichever should cut up and reshape these arrays.

    JAX compiles a program for each new shape, so NumPy is quicker. But off a CPU it would carry
    every array to the host and back.
    """
    return np if is_concrete(trees) and is_host(default_device()) else jnp


def beside_points(function: Callable[[Any, tuple], Tree], given: Any, points: tuple) -> Tree:
    """`function(given, points)`, for points that broadcast to the shape of each result.

    A plain call works, and leaves its results, on the device that its arrays are committed to. If
    the points are split over a mesh, so are the results, and under jit so is the work.
    """
    if not is_plain(given, points):
        return over_shards(function, given, points)
    arrays = [a for a in jax.tree.leaves((given, points)) if isinstance(a, jax.Array)]
    homes = [a.devices() for a in arrays if a.committed]
    home = next((next(iter(each)) for each in homes if len(each) == 1), None)
    split = broadcast_parts(points, [getattr(a, "sharding", None) for a in points])
    with contextlib.nullcontext() if home is None else jax.default_device(home):
        results = function(given, jax.device_get(points) if split else points)
    if split:
        return jax.device_put(results, NamedSharding(*split[:2]))
    return results if home is None else jax.device_put(results, home)


def local_devices(given: Any) -> list[Any]:
    """A user's choice of devices. None is those of the mesh that is set, or else all of a kind."""
    if given is None:
        mesh = None if is_staged() else jax.sharding.get_mesh()
        if mesh is not None and not mesh.empty:
            return list(mesh.local_devices)
        return jax.local_devices(backend=default_device().platform)
    devices = list(given) if isinstance(given, Sequence | np.ndarray) else [given]
    local = all(
        isinstance(d, jax.Device) and d in jax.local_devices(backend=d.client) for d in devices
    )
    if not local or len({d.platform for d in devices}) != 1 or len(set(devices)) < len(devices):
        raise InputError("devices must be distinct ones of one kind, from jax.local_devices()")
    return devices


def free_bytes(device: Any) -> float:
    """The memory that programs may still take on a device. It is infinite if that is not known."""
    if used := device.memory_stats():
        return used.get("bytes_limit", np.inf) - used.get("bytes_in_use", 0)
    return host_bytes() / jax.local_device_count(device.client) if is_host(device) else np.inf


def host_bytes() -> float:
    """The machine's memory, or infinity on a system that does not tell."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return np.inf
