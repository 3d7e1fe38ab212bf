"""Files of a medium: a profile or a grid, of indices or of speeds."""

import re
import warnings

import numpy as np

from jaxeik.errors import InputError
from jaxeik.files.lines import is_number, to_number
from jaxeik.files.source import read_source
from jaxeik.files.table import ArrayTable, Table, words
from jaxeik.files.text import TextTable, check_row_count
from jaxeik.media.checks import MAX_GRID_NODES
from jaxeik.media.grid import GridIndex, ProfileIndex
from jaxeik.storage import PathLike

_NAMES = {  # in order of preference
    "x": ("x", "range", "distance", "r"),
    "y": ("y", "depth", "z", "height", "altitude", "elevation"),
    "index": ("n", "index", "slowness", "ri"),
    "speed": ("sound", "soundspeed", "speed", "velocity", "c", "vel", "ssp", "sv", "svel", "vp"),
    "value": ("values", "value"),  # an index by custom, unless the numbers look like speeds
}
_METRES = {
    "km": 1e3,
    "m": 1,
    "cm": 1e-2,
    "mm": 1e-3,
    "um": 1e-6,
    "µm": 1e-6,
    "nm": 1e-9,
    "ft": 0.3048,
}
_LENGTH = rf"(?:^|[\s_(\[/])({'|'.join(_METRES)})"
_LENGTH_UNIT = re.compile(rf"{_LENGTH}[)\]]?$")
_SPEED_UNIT = re.compile(rf"{_LENGTH}(?:[/_p]s(?:ec)?|[ .·]?s\^?-1)[)\]]?$")
_LARGEST_INDEX = 30  # above the indices of optics and radio, below the speeds of sound in m/s

_Arrays = list[np.ndarray]  # x if there is one, y and the values


def read_index(
    path: PathLike, quantity: str | None = None, smoothing: float | None = None
) -> GridIndex | ProfileIndex:
    """The profile n(y) or the grid n(x, y) in a text, .npy or .npz file. A speed c gives n = 1/c.

    If the header gives units of length that differ, all are converted to that of y.

    Args:
        path: rows of y and a value; rows of x, y and a value; or a matrix with x along its first
            row and y down its first column.
        quantity: "index" or "speed", for a file whose header does not say which it holds.
        smoothing: for a measured profile, the length that `ProfileIndex` smooths over.

    >>> np.savetxt("sea.csv", [[0, 1520], [1000, 1480]], delimiter=",", header="depth,speed")
    >>> print(f"{1 / je.read_index('sea.csv')(0.0, 1000.0):.0f}")
    1480
    """
    if quantity not in (None, "index", "speed"):
        raise InputError(f"quantity must be 'index' or 'speed', not {quantity!r}")
    source, content = str(path), read_source(path)
    if isinstance(content, dict):
        (*axes, values), stated = _from_archive(source, content, quantity)
    else:
        table: Table
        if isinstance(content, str):
            table = TextTable(source, content, MAX_GRID_NODES, has_corner=True)
        else:
            table = ArrayTable(source, content)
        (*axes, values), stated = _from_table(table, quantity)
        table.warn_of_skipped()
    try:
        if values.dtype.kind in "iuf" and values.size:
            values = _as_index(values, quantity, stated)
        if len(axes) == 1:
            return ProfileIndex(axes[0], values, smoothing)
        if smoothing is not None:
            raise InputError("smoothing applies to a profile, and this is a grid; leave it out")
        return GridIndex(axes[0], axes[1], values)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def read_grid(path: PathLike) -> GridIndex:
    """`read_index`, for a file that must hold a grid."""
    index = read_index(path)
    if isinstance(index, ProfileIndex):
        raise InputError(f"{path} holds a profile n(y), not a grid; use read_index")
    return index


def _as_index(values: np.ndarray, quantity: str | None, stated: str | None) -> np.ndarray:
    """`stated` is what the header names: "index", "speed", "value", or None if it is in doubt."""
    if quantity and stated in {"index", "speed"} - {quantity}:
        raise InputError(f"its header says {stated}, not {quantity}; correct one of them")
    kind = quantity or stated
    if kind is None or (kind == "value" and (values.ndim == 1 or values.min() > _LARGEST_INDEX)):
        raise InputError(
            "it does not say whether it holds indices or speeds; name the column n or speed, "
            "or give read_index a `quantity` (--quantity), 'index' or 'speed'"
        )
    return 1 / np.where(values > 0, values, np.nan) if kind == "speed" else values


def _roles(table: Table, quantity: str | None) -> tuple[dict[str, int], str | None]:
    """The columns that are named as "x", "y" and "values", and what the values are named as."""
    found: dict[str, int] = {}
    for role, names in _NAMES.items():
        free = [k for k in table.numeric if k not in found.values()]
        matches = [[k for k in _named(table, name) if k in free] for name in names]
        if role == "speed":
            matches += [[k for k in free if _unit(table, k, _SPEED_UNIT)]]
        if columns := next(filter(None, matches), None):
            if len(columns) > 1:
                raise InputError(
                    f"{table.source} has more than one {role} among the columns "
                    f"{table.listing()}; keep one, or rename the others"
                )
            found[role] = columns[0]
    kinds = [kind for kind in dict.fromkeys([quantity, "index", "speed", "value"]) if kind in found]
    if len(kinds) > 1 and kinds[0] == "index" and _counts_rows(table, found["index"]):
        del kinds[0]
    roles = {axis: found[axis] for axis in "xy" if axis in found}
    return (roles | {"values": found[kinds[0]]}, kinds[0]) if kinds else (roles, None)


def _named(table: Table, name: str) -> list[int]:
    """The c of "c_water" is a name, and that of "temperature_C" is not."""
    columns = table.named(name, loosely=True)
    if len(name) > 1 or name in "xyz":
        return columns
    return [k for k in columns if any(words(each)[:1] == [name] for each in table.names[k])]


def _counts_rows(table: Table, column: int) -> bool:
    return bool((np.diff(table.numbers([column])[:, 0]) == 1).all())


def _unit(table: Table, column: int, pattern: re.Pattern[str]) -> str | None:
    matches = (pattern.search(name.strip().replace("μ", "µ")) for name in table.names[column])
    return next((match[1] for match in matches if match), None)


def _from_archive(
    source: str, arrays: dict[str, np.ndarray], quantity: str | None
) -> tuple[_Arrays, str | None]:
    names = ArrayTable(source, np.zeros(1, [(name, float) for name in arrays] or [("", float)]))
    roles, stated = _roles(names, quantity)
    if not {"y", "values"} <= roles.keys():
        raise InputError(
            f"{source} has the arrays {list(arrays)[:8]}; save y, x if it is a grid, and the "
            "index as values or n, or else speed"
        )
    found = [list(arrays.values())[k] for k in roles.values()]
    if not all(array.dtype.kind in "iuf" for array in found):
        return found, stated
    if len({array.shape for array in found}) == 1:
        table = ArrayTable(source, np.stack(found, axis=-1).reshape(-1, len(found)))
        found = _from_rows(table, table.numeric)
    return _in_one_unit(names, list(roles.values()), found), stated


def _from_table(table: Table, quantity: str | None) -> tuple[_Arrays, str | None]:
    check_row_count(table.source, table.num_rows, MAX_GRID_NODES)
    if table.num_rows <= 3 and table.row_labels():
        table = table.turned()
    roles, stated = _roles(table, quantity)
    count = len(table.numeric)
    # A title such as "Sound speed" names no column, but it forbids taking the values for indices.
    unnamed = None if re.search(r"(?i)speed|velocity|m/s", table.title) else "value"
    in_rows = count < 3 or (
        count == 3 and (len(table.names) > 3 or _corner_number(table) is not None)
    )
    if not in_rows and len(roles) < 2:
        return _from_matrix(table), unnamed
    others = [column for column in table.numeric if column not in roles.values()]
    if "values" not in roles and others and (count <= 3 or len(others) == 1):
        roles["values"], stated = others.pop(), unnamed
    # Two or three columns may leave their axes unnamed, but "wavelength,n" is no profile.
    if "y" not in roles and others and (count == 3 or quantity or not _is_named(table, others)):
        roles["y"] = others.pop()
    if not {"y", "values"} <= roles.keys():
        raise InputError(
            f"{table.source} has the columns {table.listing()}; name the index's column n or "
            "speed, and the axes x and y, or y alone for a profile"
        )
    if "x" not in roles and count == 3 and not _is_single_valued(table, roles["y"]):
        roles["x"] = others.pop()
    columns = [roles[role] for role in ("x", "y", "values") if role in roles]
    return _in_one_unit(table, columns, _from_rows(table, columns)), stated


def _is_named(table: Table, columns: list[int]) -> bool:
    return any(any(table.names[column]) for column in columns)


def _is_single_valued(table: Table, column: int) -> bool:
    """Whether a column named as y never repeats itself, as in a profile."""
    named = any(column in _named(table, name) for name in _NAMES["y"])
    return named and len(np.unique(table.numbers([column]))) == table.num_rows


def _in_one_unit(table: Table, columns: list[int], arrays: _Arrays) -> _Arrays:
    """The arrays, with x and the speed in the unit of length that y has."""
    *axes, values = columns
    units = [*(_unit(table, k, _LENGTH_UNIT) for k in axes), _unit(table, values, _SPEED_UNIT)]
    if target := units[-2]:
        for place in range(-len(arrays), 0):
            if (unit := units[place]) and _METRES[unit] != _METRES[target]:
                arrays[place] = arrays[place] * (_METRES[unit] / _METRES[target])
                warnings.warn(
                    f"{table.source}: {table.label(columns[place])} is converted from {unit} to "
                    f"{target}, the unit of y; give every other length in {target}",
                    stacklevel=4,
                )
    return arrays


def _corner_number(table: Table) -> float | None:
    corner = table.cell(0, table.numeric[0])
    return to_number(corner) if is_number(corner) and corner.lower() != "nan" else None


def _from_matrix(table: Table) -> _Arrays:
    first, last = table.numeric[0], table.numeric[-1]
    corner = table.cell(0, first)
    # A bare matrix has an index here, and its first row and column must not pass for axes.
    if _corner_number(table) not in (None, 0, last - first):
        raise table.bad_cell(
            0,
            first,
            "should be the empty or 0 corner of a matrix with x along its first row and y down "
            "its first column; add those axes, or name three columns x, y and n",
        )
    down, _, across = corner.partition("\\")
    x_runs_down = bool(set(words(down)[:1]) & set(_NAMES["x"]))
    if x_runs_down and not set(words(across)) & set(_NAMES["y"]):
        raise table.bad_cell(
            0, first, r"leaves the axes in doubt; write y\x if y runs down, or x\y if x does"
        )
    cells = table.numbers(range(first, last + 1), skip_corner=True)
    _check_positive(table, cells[1:, 1:], 1, list(range(first + 1, last + 1)))
    cells = cells.T if x_runs_down else cells
    return [cells[0, 1:], cells[1:, 0], cells[1:, 1:]]


def _from_rows(table: Table, columns: list[int]) -> _Arrays:
    rows = table.numbers(columns)
    _check_positive(table, rows[:, -1:], 0, columns[-1:])
    if len(columns) == 2:
        rows = np.insert(rows, 0, 0, axis=1)
    (x, i), (y, j) = (np.unique(rows[:, k], return_inverse=True) for k in range(2))
    nodes, first, node_of_row = np.unique(j * len(x) + i, return_index=True, return_inverse=True)
    values = rows[first, 2]
    if (differs := values[node_of_row] != rows[:, 2]).any():
        row = int(np.argmax(differs))
        place = (
            f"y = {rows[row, 1]}" if len(columns) == 2 else f"(x, y) = {(*rows[row, :2].tolist(),)}"
        )
        raise InputError(f"{table.place(row)}: {place} came before with another index; keep one")
    if len(nodes) < len(x) * len(y):
        missing = np.argmax(np.append(nodes, -1) != np.arange(len(nodes) + 1))
        raise InputError(
            f"{table.source} has {len(x):,} different x and {len(y):,} different y, but no row "
            f"for (x, y) = ({x[missing % len(x)]}, {y[missing // len(x)]}); give every node of a "
            "rectangular grid as x, y, n"
        )
    return [y, values] if len(x) == 1 else [x, y, values.reshape(len(y), len(x))]


def _check_positive(table: Table, values: np.ndarray, first_row: int, columns: list[int]) -> None:
    if (wrong := values <= 0).any():
        row, k = divmod(int(np.argmax(wrong)), len(columns))
        raise table.bad_cell(
            first_row + row, columns[k], "is not a positive value; correct it or crop the table"
        )
