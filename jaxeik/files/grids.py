"""Files of a medium: a profile or a grid, of indices or of speeds."""

import re

import numpy as np

from jaxeik.errors import InputError
from jaxeik.files.cells import is_number, to_number
from jaxeik.files.source import read_source
from jaxeik.files.table import ArrayTable, Table
from jaxeik.files.text import TextTable, check_row_count
from jaxeik.media.checks import MAX_GRID_NODES
from jaxeik.media.grid import GridIndex, ProfileIndex
from jaxeik.storage import PathLike

QUANTITIES = {
    "index": ("n", "values", "value", "index", "slowness"),
    "speed": ("speed", "velocity", "soundspeed", "c", "vel", "ssp", "sv", "vp"),
}
_X_NAMES = ("x", "range", "distance", "r")
_Y_NAMES = ("y", "depth", "z", "height", "altitude")
_LARGEST_INDEX = 30  # above the indices of optics and radio, below the speeds of sound in m/s

_Grid = tuple[np.ndarray, ...]  # x if there is one, y and the values


def read_index(
    path: PathLike, quantity: str | None = None, smoothing: float | None = None
) -> GridIndex | ProfileIndex:
    """The profile n(y) or the grid n(x, y) in a text, .npy or .npz file. A speed c gives n = 1/c.

    Args:
        path: rows of y and a value; rows of x, y and a value; or a matrix with x along its first
            row and y down its first column.
        quantity: "index" or "speed", for a file whose header does not say which it holds.
        smoothing: for a measured profile, the length that `ProfileIndex` smooths over.
    """
    if quantity not in (None, *QUANTITIES):
        raise InputError(f"quantity must be 'index' or 'speed', not {quantity!r}")
    source, content = str(path), read_source(path)
    if isinstance(content, dict):
        (*axes, values), stated = _from_archive(source, content)
    elif isinstance(content, str):
        table = TextTable(source, content, MAX_GRID_NODES, has_corner=True)
        (*axes, values), stated = _from_table(table)
    else:
        (*axes, values), stated = _from_table(ArrayTable(source, content))
    try:
        if quantity and stated and quantity != stated:
            raise InputError(f"its header says {stated}, not {quantity}; correct one of them")
        index = _build(axes, values, smoothing, quantity or stated)
        if not (quantity or stated) and (len(axes) == 1 or np.median(values) > _LARGEST_INDEX):
            raise InputError(
                "it does not say whether it holds indices or speeds; name the column n or speed, "
                "or give read_index a `quantity` (--quantity), 'index' or 'speed'"
            )
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    return index


def read_grid(path: PathLike) -> GridIndex:
    """`read_index`, for a file that must hold a grid."""
    index = read_index(path)
    if isinstance(index, ProfileIndex):
        raise InputError(f"{path} holds a profile n(y), not a grid; use read_index")
    return index


def _build(
    axes: list[np.ndarray], values: np.ndarray, smoothing: float | None, quantity: str | None
) -> GridIndex | ProfileIndex:
    if quantity == "speed" and values.dtype.kind in "iuf":
        values = 1 / np.where(values > 0, values, np.nan)
    if len(axes) == 1:
        return ProfileIndex(axes[0], values, smoothing)
    if smoothing is not None:
        raise InputError("smoothing applies to a profile, and this is a grid; leave it out")
    return GridIndex(axes[0], axes[1], values)


def _from_archive(source: str, arrays: dict[str, np.ndarray]) -> tuple[_Grid, str | None]:
    arrays = {name.lower(): array for name, array in arrays.items()} | arrays
    x, y = ([arrays[n] for n in names if n in arrays][:1] for names in (_X_NAMES, _Y_NAMES))
    found = [(kind, n) for kind, names in QUANTITIES.items() for n in names if n in arrays]
    if not y or len(found) != 1:
        raise InputError(
            f"{source} has the arrays {list(arrays)[:8]}; save x, y and either values or n"
        )
    kind, name = found[0]
    grid = (*x, *y, arrays[name])
    if len({a.shape for a in grid}) == 1 and all(a.dtype.kind in "iuf" for a in grid):
        table = ArrayTable(source, np.stack(grid, axis=-1).reshape(-1, len(grid)))
        grid = _from_rows(table, table.numeric)
    return grid, kind


def _column(table: Table, names: tuple[str, ...], taken: list[int]) -> list[int]:
    """The one column with the first of these names that any has, or none."""
    for name in names:
        if found := [k for k in table.named(name, loosely=True) if k not in taken]:
            return found if len(found) == 1 else []
    return []


def _from_table(table: Table) -> tuple[_Grid, str | None]:
    check_row_count(table.source, table.num_rows, MAX_GRID_NODES)
    y = _column(table, _Y_NAMES, [])
    axes = _column(table, _X_NAMES, y) + y
    stated = {kind: _column(table, names, axes) for kind, names in QUANTITIES.items()}
    others = [column for column in table.numeric if column not in axes]
    kind = next((kind for kind in ("speed", "index") if stated[kind]), None)
    values = stated[kind] if kind else others
    if y and len(values) == 1:
        return _from_rows(table, axes + values), kind
    if axes or len(table.numeric) < 2:
        raise InputError(
            f"{table.source} has the columns {table.listing()}; name the index's column n or "
            "speed, and the axes x and y, or y alone for a profile"
        )
    count = len(table.numeric)
    if count == 2 or (count == 3 and (len(table.names) > 3 or _corner_number(table) is not None)):
        return _from_rows(table, sorted(others, key=lambda column: [column] == values)), kind
    return _from_matrix(table), None


def _corner_number(table: Table) -> float | None:
    corner = table.cell(0, table.numeric[0])
    return to_number(corner) if is_number(corner) and corner.lower() != "nan" else None


def _from_matrix(table: Table) -> _Grid:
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
    x_runs_down = re.fullmatch(r"x\b[^\\]*\\+\s*y\b.*", corner, re.IGNORECASE)
    if not x_runs_down and re.match(r"x\b", corner, re.IGNORECASE):
        raise table.bad_cell(
            0, first, r"leaves the axes in doubt; write y\x if y runs down, or x\y if x does"
        )
    cells = table.numbers(range(first, last + 1), skip_corner=True)
    _check_positive(table, cells[1:, 1:], 1, list(range(first + 1, last + 1)))
    cells = cells.T if x_runs_down else cells
    return cells[0, 1:], cells[1:, 0], cells[1:, 1:]


def _from_rows(table: Table, columns: list[int]) -> _Grid:
    rows = table.numbers(columns)
    _check_positive(table, rows[:, -1:], 0, columns[-1:])
    if len(columns) == 2:
        rows = np.insert(rows, 0, 0, axis=1)
    (x, i), (y, j) = (np.unique(rows[:, k], return_inverse=True) for k in range(2))
    nodes, first, node_of_row = np.unique(j * len(x) + i, return_index=True, return_inverse=True)
    values = rows[first, 2]
    if (differs := values[node_of_row] != rows[:, 2]).any():
        row = int(np.argmax(differs))
        raise InputError(
            f"{table.place(row)}: (x, y) = ({rows[row, 0]}, {rows[row, 1]}) came before with "
            "another index; keep one"
        )
    if len(nodes) < len(x) * len(y):
        missing = np.argmax(np.append(nodes, -1) != np.arange(len(nodes) + 1))
        raise InputError(
            f"{table.source} has {len(x):,} different x and {len(y):,} different y, but no row "
            f"for (x, y) = ({x[missing % len(x)]}, {y[missing // len(x)]}); give every node of a "
            "rectangular grid as x, y, n"
        )
    return (y, values) if len(columns) == 2 else (x, y, values.reshape(len(y), len(x)))


def _check_positive(table: Table, values: np.ndarray, first_row: int, columns: list[int]) -> None:
    if (wrong := values <= 0).any():
        row, k = divmod(int(np.argmax(wrong)), len(columns))
        raise table.bad_cell(
            first_row + row, columns[k], "is not a positive index; correct it or crop the grid"
        )
