"""A solution's fields in a file. docs/formats.md describes the entries.

An index function cannot be saved. What a solution needs of it can: its values at the nodes,
and the rays that touch the caustic.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxeik._jax import compiled, in_working_precision, remembered
from jaxeik.caustic.table import CurveTable
from jaxeik.errors import InputError, is_concrete
from jaxeik.media.medium import Medium
from jaxeik.rays.lit import tangent_table
from jaxeik.rays.table import RayTable
from jaxeik.storage import PathLike, read_arrays, write_arrays

KIND = "jaxeik solution"
VERSION = 1

_PUBLIC = ("u", "v", "x", "y", "error", "valid", "status")


class Record(eqx.Module):
    """What a file keeps of a variable medium."""

    index: jax.Array  # at the mesh's nodes
    rays: RayTable


def index_at(medium: Medium | Record, x: jax.Array, y: jax.Array) -> jax.Array:
    return medium.index if isinstance(medium, Record) else _evaluate(medium, x, y)


@remembered
def rays_in(medium: Medium | Record, table: CurveTable) -> RayTable | None:
    if isinstance(medium, Record):
        return in_working_precision(medium.rays)
    return None if medium.uniform else tangent_table(in_working_precision(table), medium)


def write_solution(path: PathLike, fields: dict[str, Any]) -> None:
    if not is_concrete(fields):
        raise InputError(f"cannot write {path} under jit, vmap or grad; save the result outside")
    table, medium = fields["_table"], fields["_medium"]
    arrays = {name: fields[name] for name in (*_PUBLIC, "method")}
    arrays |= {f"regularisation.{name}": value for name, value in fields["regularisation"].items()}
    arrays |= {_key("track", name): value for name, value in vars(table).items()}
    if fields["_displacement"] is not None:
        arrays["chart"] = fields["_displacement"]
    if isinstance(medium, Medium) and medium.uniform:
        arrays["index"] = medium.source
    else:
        record = _record
        for _ in np.shape(fields["status"]):
            record = jax.vmap(record)
        if isinstance(medium, Medium):
            medium = record(medium, table, fields["x"], fields["y"])
        arrays["index"] = medium.index
        arrays |= {f"rays.{name}": value for name, value in vars(medium.rays).items()}
    write_arrays(path, KIND, VERSION, arrays)


def read_solution(path: PathLike) -> dict[str, Any]:
    _, arrays = read_arrays(path, KIND, VERSION)

    def entry(name: str, shape: tuple[int, ...] | None = None) -> Any:
        array = arrays.get(name)
        if array is None or array.dtype.kind not in "bif" or shape not in (None, array.shape):
            raise InputError(f"{path} is damaged: {name!r} is missing or misshapen; write it again")
        # Without float64 a JAX array would round what the file holds.
        fits = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
        return jax.device_put(array) if fits else array

    def group(prefix: str, kind: Any) -> dict[str, Any]:
        return {field.name: entry(_key(prefix, field.name)) for field in dataclasses.fields(kind)}

    batch = entry("status").shape
    u, v = (entry(name, batch + entry(name).shape[-1:]) for name in "uv")
    mesh = batch + v.shape[-1:] + u.shape[-1:]
    fields = {name: entry(name, mesh) for name in ("x", "y", "error", "valid")}
    table = group("track", CurveTable)
    table["closed"] = bool(entry("track.closed", ()))
    prefix = "regularisation."
    variable = any(name.startswith("rays.") for name in arrays)
    index = entry("index", mesh if variable else batch)
    return fields | {
        "u": u,
        "v": v,
        "status": entry("status"),
        "regularisation": {
            name.removeprefix(prefix): entry(name) for name in arrays if name.startswith(prefix)
        },
        "method": str(arrays.get("method", "")),
        "_displacement": entry("chart") if "chart" in arrays else None,
        "_table": CurveTable(**table),
        "_medium": Record(index, RayTable(**group("rays", RayTable)))
        if variable
        else Medium(index),
    }


def _key(group: str, name: str) -> str:
    """The entry that holds a field. Entries keep their names from version to version."""
    return f"{group}.{name.replace('lazutkin', 'progress')}"


@compiled
def _evaluate(medium: Medium, x: jax.Array, y: jax.Array) -> jax.Array:
    return medium(x, y)


def _record(medium: Medium, table: CurveTable, x: jax.Array, y: jax.Array) -> Record:
    rays = tangent_table(table, medium)
    assert rays is not None  # the medium varies
    return Record(_evaluate(medium, x, y), rays)
