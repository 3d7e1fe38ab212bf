"""Files of a refractive index on a grid."""

import re

import numpy as np

from jaxeik.errors import InputError
from jaxeik.files.cells import is_number, to_number
from jaxeik.files.source import read_source
from jaxeik.files.table import ArrayTable, Table
from jaxeik.files.text import TextTable, check_row_count
from jaxeik.media.grid import MAX_GRID_NODES, GridIndex
from jaxeik.storage import PathLike

_Grid = tuple[np.ndarray, np.ndarray, np.ndarray]


def read_grid(path: PathLike) -> GridIndex:
    """The gridded index in a file.

    An .npz file holds `x`, `y` and `values` (or `n`). A text or .npy file holds rows of x, y, n
    in any order, or a matrix with x along its first row and y down its first column.
    """
    source, content = str(path), read_source(path)
    if isinstance(content, dict):
        grid = _from_archive(source, content)
    elif isinstance(content, str):
        grid = _from_table(TextTable(source, content, MAX_GRID_NODES, has_corner=True))
    else:
        grid = _from_table(ArrayTable(source, content))
    try:
        return GridIndex(*grid)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _from_archive(source: str, arrays: dict[str, np.ndarray]) -> _Grid:
    arrays = {name.lower(): array for name, array in arrays.items()} | arrays
    index_names = arrays.keys() & {"values", "n"}
    if not {"x", "y"} <= arrays.keys() or len(index_names) != 1:
        raise InputError(
            f"{source} has the arrays {list(arrays)[:8]}; save x, y and either values or n"
        )
    x, y, values = grid = arrays["x"], arrays["y"], arrays[index_names.pop()]
    if x.shape == y.shape == values.shape and all(a.dtype.kind in "iuf" for a in grid):
        return _from_table(ArrayTable(source, np.stack(grid, axis=-1).reshape(-1, 3)))
    return grid


def _from_table(table: Table) -> _Grid:
    check_row_count(table.source, table.num_rows, MAX_GRID_NODES)
    if axes := table.axes():
        others = [column for column in table.numeric if column not in axes]
        named = [table.named(name, loosely=True) for name in ("n", "values", "value", "index")]
        index = next((columns for columns in [*named, others] if len(columns) == 1), None)
        if index is None or index[0] in axes:
            raise InputError(
                f"{table.source} has the columns {table.listing()}; name the index's column n"
            )
        return _from_rows(table, axes + index)
    if len(table.numeric) == 3 and (len(table.names) > 3 or _corner_number(table) is not None):
        return _from_rows(table, table.numeric)
    if len(table.numeric) < 3:
        raise InputError(
            f"{table.source} has numbers in {len(table.numeric)} column(s); give rows of x, y, n, "
            "or a matrix with x along its first row and y down its first column"
        )
    return _from_matrix(table)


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
    _check_positive(table, rows[:, 2:], 0, columns[2:])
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
    return x, y, values.reshape(len(y), len(x))


def _check_positive(table: Table, values: np.ndarray, first_row: int, columns: list[int]) -> None:
    if (wrong := values <= 0).any():
        row, k = divmod(int(np.argmax(wrong)), len(columns))
        raise table.bad_cell(
            first_row + row, columns[k], "is not a positive index; correct it or crop the grid"
        )
