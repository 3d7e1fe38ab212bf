"""A solution's fields in a file. docs/formats.md describes the entries.

An index function cannot be saved. What a solution needs of it can: its values at the nodes,
and the rays that touch the caustic.
"""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxeik._jax import compiled, in_working_precision, remembered
from jaxeik.caustic.table import CurveTable
from jaxeik.errors import InputError, is_concrete
from jaxeik.field.lit import tangent_table
from jaxeik.field.ray_table import RayTable
from jaxeik.media.medium import Medium
from jaxeik.storage import PathLike, read_arrays, write_arrays

KIND = "jaxeik solution"
VERSION = 1

# These tables are the format: each entry's name, the field that it holds, and its shape after any
# batch axes. A field may be renamed, but an entry may not. A named size is the same in all entries.
_Shape = tuple[int | str, ...]
_Entries = dict[str, tuple[str, _Shape]]

_MESH = "num_v", "num_u"
_SOLUTION: _Entries = {
    "u": ("u", ("num_u",)),
    "v": ("v", ("num_v",)),
    "x": ("x", _MESH),
    "y": ("y", _MESH),
    "error": ("error", _MESH),
    "valid": ("valid", _MESH),
    "status": ("status", ()),
}
_CURVE_TABLE: _Entries = {
    "track.table": ("table", (48, 16, 9)),
    "track.u_edges": ("u_edges", (49,)),
    "track.progress_edges": ("lazutkin_edges", (49,)),
    "track.extent": ("extent", ()),
    "track.side": ("side", ()),
    "track.position_error": ("position_error", ()),
    "track.angle_error": ("angle_error", ()),
    "track.status": ("status", ()),
    "track.fault": ("fault", ()),
}
_RAY_STEPS = 2, 48, "steps"
_RAY_TABLE: _Entries = {
    "rays.patches": ("patches", (*_RAY_STEPS, 8, 3, 8)),
    "rays.edges": ("edges", (2, 48, "steps + 1")),
    "rays.error": ("error", _RAY_STEPS),
    "rays.starts": ("starts", (48, 8, 2)),
    "rays.box": ("box", (2, 2)),
}
_CHART = 2, "rows", "columns"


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
    arrays = {name: fields[field] for name, (field, _) in _SOLUTION.items()}
    arrays["method"] = fields["method"]
    arrays |= {f"regularisation.{name}": value for name, value in fields["regularisation"].items()}
    arrays |= {name: getattr(table, field) for name, (field, _) in _CURVE_TABLE.items()}
    arrays["track.closed"] = table.closed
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
        arrays |= {name: getattr(medium.rays, field) for name, (field, _) in _RAY_TABLE.items()}
    write_arrays(path, KIND, VERSION, arrays)


def read_solution(path: PathLike) -> dict[str, Any]:
    _, arrays = read_arrays(path, KIND, VERSION)
    sizes: dict[str, int] = {}

    def entry(name: str, shape: _Shape | None = None) -> Any:
        array = arrays.get(name)
        if array is None or array.dtype.kind not in "bif" or not _fits(array.shape, shape, sizes):
            raise InputError(f"{path} is damaged: {name!r} is missing or misshapen; write it again")
        # Without float64 a JAX array would round what the file holds.
        exact = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
        return jax.device_put(array) if exact else array

    batch = entry("status").shape

    def group(entries: _Entries) -> dict[str, Any]:
        return {field: entry(name, batch + shape) for name, (field, shape) in entries.items()}

    fields = group(_SOLUTION)
    table = CurveTable(**group(_CURVE_TABLE), closed=bool(entry("track.closed", ())))
    medium: Medium | Record
    if any(name.startswith("rays.") for name in arrays):
        sizes["steps + 1"] = entry("rays.error", batch + _RAY_STEPS).shape[-1] + 1
        medium = Record(entry("index", batch + _MESH), RayTable(**group(_RAY_TABLE)))
    else:
        medium = Medium(entry("index", batch))
    prefix = "regularisation."
    return fields | {
        "regularisation": {
            name.removeprefix(prefix): entry(name) for name in arrays if name.startswith(prefix)
        },
        "method": str(arrays.get("method", "")),
        "_displacement": entry("chart", batch + _CHART) if "chart" in arrays else None,
        "_table": table,
        "_medium": medium,
    }


def _fits(found: tuple[int, ...], wanted: _Shape | None, sizes: dict[str, int]) -> bool:
    """Whether a shape is the wanted one. The first use of a named size records it in `sizes`."""
    if wanted is None:
        return True
    return len(found) == len(wanted) and all(
        length == (sizes.setdefault(size, length) if isinstance(size, str) else size)
        for length, size in zip(found, wanted, strict=True)
    )


@compiled
def _evaluate(medium: Medium, x: jax.Array, y: jax.Array) -> jax.Array:
    return medium(x, y)


def _record(medium: Medium, table: CurveTable, x: jax.Array, y: jax.Array) -> Record:
    rays = tangent_table(table, medium)
    assert rays is not None  # the medium varies
    return Record(_evaluate(medium, x, y), rays)
