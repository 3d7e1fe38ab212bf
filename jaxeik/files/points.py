"""Files of points."""

import numbers
import re
from collections.abc import Sequence

import numpy as np

from jaxeik.errors import InputError
from jaxeik.files.source import read_source
from jaxeik.files.table import ArrayTable, Table
from jaxeik.files.text import TextTable, check_row_count
from jaxeik.storage import PathLike

MAX_POINTS = 2_000_000

_CHOOSE = "choose x and y by name or position with `columns`, such as 0,1"
_NOT_A_COORDINATE = ("index", "idx", "id", "no", "row", "theta", "phi", "angle", "θ", "φ")


def read_points(path: PathLike, columns: Sequence[int | str] | str | None = None) -> np.ndarray:
    """The points in a text, .npy or .npz file, as float64 of shape (K, 2), in the file's order.

    `columns` chooses x and y, each by name or by position from 0: ("X", "Z"), (1, 2) or "1,2".
    By default they are the columns named x and y, or else the only two that hold numbers.
    Whatever is damaged or ambiguous raises an InputError that names the line.
    """
    source, content = str(path), read_source(path)
    table: Table
    if isinstance(content, str):
        table = TextTable(source, content, MAX_POINTS)
    else:
        array = _from_archive(source, content) if isinstance(content, dict) else content
        sideways = array.ndim == 2 and array.shape[0] == 2 < array.shape[1] and columns is None
        table = ArrayTable(source, array.T if sideways else array)
    check_row_count(source, table.num_rows, MAX_POINTS)
    chosen = _default_columns(table) if columns is None else _chosen_columns(table, columns)
    points = table.numbers(chosen)
    if isinstance(table, TextTable) and _starts_with_counts(table, chosen, points):
        return points[1:]
    return points


def _from_archive(source: str, arrays: dict[str, np.ndarray]) -> np.ndarray:
    if "points" in arrays or len(arrays) == 1:
        return arrays.get("points", next(iter(arrays.values())))
    shapes = {array.shape for array in arrays.values() if array.ndim}
    if len(shapes) != 1 or len(shapes.pop()) != 1:
        raise InputError(
            f"{source} has the arrays {list(arrays)[:8]}; "
            "save `points` of shape (K, 2), or `x` and `y` of shape (K,)"
        )
    vectors = {name: array for name, array in arrays.items() if array.ndim}
    fields = [(name, array.dtype) for name, array in vectors.items()]
    return np.rec.fromarrays(list(vectors.values()), dtype=fields)


def _default_columns(table: Table) -> list[int]:
    if axes := table.axes():
        return axes
    if len(table.numeric) != 2:
        raise InputError(
            f"{table.source} has numbers in {len(table.numeric)} of its columns "
            f"{table.listing()}, and no single pair is named x and y; "
            + (_CHOOSE if len(table.numeric) > 2 else "give both coordinates of each point")
        )
    for name in _NOT_A_COORDINATE:
        for column in set(table.named(name)) & set(table.numeric):
            raise InputError(
                f"{table.source}: {table.label(column)} does not look like a Cartesian "
                f"coordinate; if it is one, {_CHOOSE}"
            )
    return table.numeric


def _chosen_columns(table: Table, columns: Sequence[int | str] | str) -> list[int]:
    wanted = columns.split(",") if isinstance(columns, str) else columns
    if not isinstance(wanted, Sequence | np.ndarray) or len(wanted) != 2:
        raise InputError(f"columns must be two names or positions, such as 0,1, not {columns!r}")
    chosen = []
    for column in wanted:
        found = table.named(column) if isinstance(column, str) else []
        is_position = isinstance(column, str | numbers.Integral) and re.fullmatch(
            r"\s*\d{1,9}\s*", str(column)
        )
        if is_position and int(column) < len(table.names):
            found = [int(column)]
        if len(found) != 1:
            raise InputError(
                f"{table.source} has {'more than one' if found else 'no'} column {column!r}; "
                f"choose from {table.listing()}"
            )
        chosen += found
    if chosen[0] == chosen[1]:
        raise InputError(f"x and y are both {table.label(chosen[0])}; choose two columns")
    return chosen


def _starts_with_counts(table: TextTable, columns: list[int], points: np.ndarray) -> bool:
    """Whether the first row counts the others, as in Lednicer's airfoil files. Doubt raises."""
    cells, rest = [table.cell(0, column) for column in columns], points[1:]
    if len(rest) < 4 or np.any(points[0] % 1) or not np.any(rest % 1):
        return False
    with np.errstate(over="ignore"):
        steps = np.abs(np.diff(points, axis=0)).max(axis=1)
    if steps[0] / 3 <= steps[1:5].max():
        return False
    outside = points[0].max() / 2 > np.abs(rest).max()
    two_sides = points[0].min() > 1 and points[0].sum() == len(rest)
    if outside and two_sides and table.is_set_apart():
        return True
    counts = two_sides or len(rest) in points[0] or (outside and table.is_set_apart())
    if counts or cells in (["0", "1"], ["1", "2"]):
        raise InputError(
            f"{table.place(0)}: {' '.join(cells)!r} lies far from the next points and may count "
            "rows or number columns; begin the line with #, or move it down if it is a point"
        )
    return False
