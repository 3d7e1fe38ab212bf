"""What can be wrong with a tabulated index, and the words for it."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxeik.errors import InputError, is_concrete
from jaxeik.media.spline import find_jumps, ringing

MAX_AXIS_NODES = 5_000
MAX_PROFILE_NODES = 100_000  # unless traced: then the solves are dense
MAX_GRID_NODES = 10_000_000

_RINGING = 0.01  # a swing against the data, over their range, that earns a warning
_LEAST_RINGING = 1e-4  # of the index; less is the rounding of a nearly uniform table


def as_real(name: str, given: Any) -> Any:
    """An array in JAX's working precision. Concrete input stays in NumPy, to be checked."""
    try:
        array = np.asarray(given) if is_concrete(given) else jnp.asarray(given)
    except (TypeError, ValueError) as error:
        raise InputError(f"the table's {name} must be a rectangular array of numbers") from error
    if array.dtype.kind not in "iuf":
        raise InputError(f"the table's {name} must be real numbers, not {array.dtype}")
    if np.ma.is_masked(given):
        raise InputError(f"the table's {name} have masked entries; fill them or crop the table")
    with np.errstate(over="ignore"):
        return array.astype(jnp.result_type(float))


def check_axis(name: str, axis: Any, most: int = MAX_AXIS_NODES) -> None:
    if axis.ndim != 1:
        raise InputError(
            f"the table's {name} has shape {axis.shape}; give the one-dimensional axis, not a mesh"
        )
    if not 2 <= len(axis) <= most:
        raise InputError(f"the table's {name} has {len(axis):,} nodes; give from 2 to {most:,}")
    if not is_concrete(axis):
        return
    if not np.isfinite(axis).all():
        i = np.argmin(np.isfinite(axis))
        raise InputError(f"the table's {name}[{i}] is {axis[i]}; give finite numbers")
    signs = np.sign(np.diff(axis))
    if (wrong := signs * signs[0] <= 0).any():
        i = np.argmax(wrong)
        raise InputError(
            f"the table's {name} must rise or fall strictly, but in {axis.dtype} {name}[{i}] is "
            f"{axis[i]} and {name}[{i + 1}] is {axis[i + 1]}; sort it and remove repeats"
        )


def check_values(values: Any, **axes: Any) -> None:
    shape = tuple(map(len, axes.values()))
    if values.shape != shape:
        remedy = "transpose them" if values.shape == shape[::-1] else "give one for each node"
        lengths = ", ".join(f"len({name})" for name in axes)
        raise InputError(
            f"the table's values have shape {values.shape}, not ({lengths}) = {shape}; {remedy}"
        )
    if values.size > MAX_GRID_NODES:
        raise InputError(
            f"the grid has {values.size:,} nodes, over the limit of {MAX_GRID_NODES:,}; "
            "crop or thin it"
        )
    if is_concrete(values) and (wrong := ~(np.isfinite(values) & (values > 0))).any():
        node = [int(k) for k in np.argwhere(wrong)[0]]
        place = f", at {_place([*axes.values()], node)}" if is_concrete(axes) else ""
        raise InputError(
            f"the index must be finite and positive, but values{node} is {values[*node]:.6g}"
            f"{place}; correct it or crop the table"
        )


def _place(axes: list[Any], node: Any) -> str:
    """A node's position, as "y = 2" or "(x, y) = (1, 2)". The axes come in the values' order."""
    at = [f"{axis[k]:.6g}" for axis, k in zip(axes, node, strict=True)]
    return f"y = {at[0]}" if len(at) == 1 else f"(x, y) = ({at[1]}, {at[0]})"


def describe_defect(kind: str, lines: list[Any]) -> str | None:
    """A jump or ringing. `lines` has each axis, with the values and the slopes along it."""
    axes = [axis for axis, _, _ in lines]
    for turn, (axis, values, _) in enumerate(lines):
        if len(cells := np.argwhere(find_jumps(axis, values, np))):
            j, *rest = cells[len(cells) // 2]
            start, end = (
                f"{values[*node]:.6g} at {_place(axes, np.roll(node, turn))}"
                for node in ((j, *rest), (j + 1, *rest))
            )
            return (
                f"the index {kind} jumps from {start} to {end}, and results hold only on the near "
                f"side; crop the {kind}, or resolve the change with more nodes"
            )
    for turn, (axis, values, slopes) in enumerate(lines):
        swing = ringing(axis, values, slopes)
        if swing.max() > max(_RINGING * np.ptp(values), _LEAST_RINGING * values.min()):
            node = np.roll(np.argwhere(swing == swing.max())[0], turn)
            return (
                f"the spline through the index {kind} rings by about {swing.max():.2g} near "
                f"{_place(axes, node)}; smooth the values, or add nodes where they bend sharply"
            )
    return None
