"""Files of a medium: a profile or a grid, of indices or of speeds."""

import re

import numpy as np

from jaxeik.errors import InputError
from jaxeik.files.lines import is_number, to_number
from jaxeik.files.table import METRES, ArrayTable, Table, check_row_count, read_source, words
from jaxeik.files.text import TextTable
from jaxeik.media.grid import MAX_GRID_NODES, GridIndex, ProfileIndex
from jaxeik.storage import PathLike

_SPEED_SYMBOLS = "c", "vel", "ssp", "sv", "svel", "vp", "vs"
_NAMES = {  # in order of preference
    "x": ("x", "range", "distance", "r"),
    "y": ("y", "depth", "z", "height", "altitude", "elevation"),
    "index": ("n", "index", "slowness", "ri"),
    "speed": ("sound", "soundspeed", "speed", "velocity", *_SPEED_SYMBOLS),
    "value": ("values", "value"),  # an index by custom, unless the numbers look like speeds
}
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
    table: Table
    if isinstance(content, dict):  # the arrays' names are read as a header's would be
        table = ArrayTable(source, np.zeros(1, [(name, float) for name in content or [""]]))
        (*axes, values), stated = _from_archive(table, content, quantity)
    else:
        if isinstance(content, str):
            table = TextTable(source, content, MAX_GRID_NODES, has_corner=True)
        else:
            table = ArrayTable(source, content)
        (*axes, values), stated = _from_table(table, quantity)
    try:
        if values.dtype.kind in "iuf" and values.size:
            values = _as_index(values, quantity, stated)
        if len(axes) == 1:
            index: GridIndex | ProfileIndex = ProfileIndex(axes[0], values, smoothing)
        elif smoothing is not None:
            raise InputError("smoothing applies to a profile, and this is a grid; leave it out")
        else:
            index = GridIndex(axes[0], axes[1], values)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    table.warn_of_notes()
    return index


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
    roles: dict[str, int] = {}
    for role in ["x", "y", *dict.fromkeys([quantity or "index", "index", "value", "speed"])]:
        free = [k for k in table.numeric if k not in roles.values()]
        if role == "index" and free[:1] == [0] and _counts_rows(table):
            del free[0]
        matches = [[k for k in _named(table, name) if k in free] for name in _NAMES[role]]
        if role == "speed":
            matches += [[k for k in free if table.unit(k, per_second=True)]]
        columns = next(filter(None, matches), [])
        if len(columns) > 1:
            raise InputError(
                f"{table.source} has more than one {role} among the columns "
                f"{table.listing()}; keep one, or rename the others"
            )
        if columns and role not in ("x", "y"):
            in_speeds = role == "value" and table.unit(columns[0], per_second=True)
            return roles | {"values": columns[0]}, "speed" if in_speeds else role
        if columns:
            roles[role] = columns[0]
    return roles, None


def _named(table: Table, name: str) -> list[int]:
    """The c of "c_water" is a name, and that of "temperature_C" is not."""
    columns = table.named(name, loosely=True)
    if len(name) > 1 or name in "xyz":
        return columns
    return [k for k in columns if any(words(each)[:1] == [name] for each in table.names[k])]


def _counts_rows(table: Table) -> bool:
    return table.num_rows > 2 and all(table.cell(k, 0) in (f"{k}", f"{k + 1}") for k in range(3))


def _from_archive(
    names: Table, arrays: dict[str, np.ndarray], quantity: str | None
) -> tuple[_Arrays, str | None]:
    roles, stated = _roles(names, quantity)
    if not {"y", "values"} <= roles.keys():
        raise InputError(
            f"{names.source} has the arrays {list(arrays)[:8]}; save y, x if it is a grid, and the "
            "index as values or n, or else speed"
        )
    found = [list(arrays.values())[k] for k in roles.values()]
    if not all(array.dtype.kind in "iuf" for array in found):
        return found, stated
    if len({array.shape for array in found}) == 1:
        table = ArrayTable(names.source, np.stack(found, axis=-1).reshape(-1, len(found)))
        found = _from_rows(table, table.numeric)
    return _in_one_unit(names, list(roles.values()), found), stated


def _from_table(table: Table, quantity: str | None) -> tuple[_Arrays, str | None]:
    check_row_count(table.source, table.num_rows, MAX_GRID_NODES)
    if table.num_rows <= 3 and table.row_labels():
        table = table.turned()
    roles, stated = _roles(table, quantity)
    count = len(table.numeric)
    for name in () if stated else _NAMES["speed"] + _NAMES["index"]:
        for column in set(_named(table, name)) - set(table.numeric):
            raise table.bad_cell(0, column, "is not a number; give one in each row, without a unit")
    # A title such as "Sound speed" names no column, but it forbids taking the values for indices.
    unnamed = None if re.search(r"(?i)speed|velocity|m/s", table.title) else "value"
    has_corner = count == len(table.names) == 3 and _corner_number(table) is None
    if (count > 3 or has_corner) and len(roles) < 2:
        return _from_matrix(table), unnamed
    others = [column for column in table.numeric if column not in roles.values()]
    if "values" not in roles and others and (count <= 3 or len(others) == 1):
        roles["values"], stated = others.pop(), unnamed
        if not quantity and count > 2 and _is_named(table, [roles["values"]]):
            note = f"took {table.label(roles['values'])} for the index; name it n, or else speed"
            table.notes.append((note, True))
    # Two or three columns may leave their axes unnamed, but "wavelength,n" is no profile.
    if "y" not in roles and others and (count == 3 or quantity or not _is_named(table, others)):
        roles["y"] = others.pop()
    if not {"y", "values"} <= roles.keys():
        raise InputError(
            f"{table.source} has the columns {table.listing()}; name the index's column n or "
            "speed, and the axes x and y, or y alone for a profile"
        )
    if "x" not in roles and count == 3 and not _is_profile(table, roles["y"], roles["values"]):
        roles["x"] = others.pop()
    columns = [roles[role] for role in ("x", "y", "values") if role in roles]
    return _in_one_unit(table, columns, _from_rows(table, columns)), stated


def _is_named(table: Table, columns: list[int]) -> bool:
    return any(any(table.names[column]) for column in columns)


def _is_profile(table: Table, y: int, values: int) -> bool:
    """Whether the column y is named as such, and never repeats itself."""
    named = any(y in _named(table, name) for name in _NAMES["y"])
    return named and len(np.unique(table.numbers([y, values])[:, 0])) == table.num_rows


def _in_one_unit(table: Table, columns: list[int], arrays: _Arrays) -> _Arrays:
    """The arrays, with x and the speed in the unit of length that y has."""
    *axes, values = columns
    units = [*map(table.unit, axes), table.unit(values, per_second=True)]
    if target := units[-2]:
        for place in range(-len(arrays), 0):
            if (unit := units[place]) and METRES[unit] != METRES[target]:
                arrays[place] = arrays[place] * (METRES[unit] / METRES[target])
                label = table.label(columns[place])
                table.notes.append((f"converted {label} from {unit} to {target}, as y is", True))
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
        at_x, at_y = rows[row, :2]
        place = f"y = {at_y}" if len(columns) == 2 else f"(x, y) = ({at_x}, {at_y})"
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
