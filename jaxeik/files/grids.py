"""The two layouts of a grid: a matrix with its axes on its borders, and a row for each node."""

import re

import numpy as np

from jaxeik.errors import InputError
from jaxeik.files.lines import is_number, to_number
from jaxeik.files.readings import CHOOSE, has_named_columns
from jaxeik.files.roles import Meaning, meaning_of
from jaxeik.files.table import Table
from jaxeik.files.units import parse_unit


def is_matrix(table: Table) -> bool:
    """Whether the table can be nothing else, as it is too wide or has a corner."""
    count = len(table.numeric)
    has_corner = count == len(table.names) == 3 and _corner_number(table) is None
    return (count > 3 or has_corner) and not has_named_columns(table)


def from_matrix(table: Table) -> tuple[list[np.ndarray], list[Meaning]]:
    """x, y and the values, and what the corner and the title say of them."""
    first, last = table.numeric[0], table.numeric[-1]
    corner = table.cell(0, first)
    # A bare matrix has an index here, and its first row and column must not pass for axes.
    if _corner_number(table) not in (None, 0, last - first):
        raise table.bad_cell(
            0,
            first,
            "should be the empty or 0 corner of a matrix with x along its first row and y down "
            f"its first column; add those axes, or if these are columns, name them or {CHOOSE}",
        )
    down, _, across = corner.partition("\\")
    if not across and (pair := re.fullmatch(r"(.*[)\]]) */ *(.*[)\]])", corner)):
        down, across = pair.groups()
    of_y, of_x = (meaning_of([name], table.title) for name in (down, across))
    if (
        of_y.role == "x"
        and of_x.role != "y"
        or of_y.misfit
        or of_x.misfit
        or of_y.role == "pressure"
    ):
        raise table.bad_cell(
            0,
            first,
            r"leaves the axes or their units in doubt; write y\x if y runs down, or x\y if x does, "
            r"as in depth (m)\range (km)",
        )
    cells = table.numbers(range(first, last + 1), skip_corner=True)
    if _corner_number(table) is not None and len(cells) > 1 and _continues(*cells[:2, 1:]):
        raise InputError(
            f"{table.source} has {len(table.numeric)} columns with no names, and its first row is "
            rf"too like the next to be a matrix's x; {CHOOSE}, or for a matrix write y\x in "
            "its corner"
        )
    if of_y.role == "x":
        cells, of_x, of_y = cells.T, of_y, of_x
    axes = [of_x._replace(role="x"), of_y._replace(role="y"), _of_values(table.title)]
    return [cells[0, 1:], cells[1:, 0], cells[1:, 1:]], axes


def from_rows(table: Table, rows: np.ndarray) -> list[np.ndarray]:
    """x, y and the values, from a row of the three for each node."""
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
            f"rectangular grid as x, y, n, or if two of the columns are a profile, {CHOOSE}"
        )
    return [x, y, values.reshape(len(y), len(x))]


def _corner_number(table: Table) -> float | None:
    corner = table.cell(0, table.numeric[0])
    return to_number(corner) if is_number(corner) and corner.lower() != "nan" else None


def _continues(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two rows are closer than the second's cells are to each other, or within a tenth."""
    apart = np.abs(first - second).sum()
    return apart < max(np.abs(second - second.mean()).sum(), np.abs(second).sum() / 10)


def _of_values(title: str) -> Meaning:
    """A title such as "Sound speed" names no column, but it forbids taking speeds for indices."""
    for written in re.findall(r"\b[a-zA-Zµμ]+ ?/ ?[a-zA-Zµμ]+\b", title):
        if (unit := parse_unit(written)) and unit.kind in ("speed", "slowness"):
            return Meaning(None, unit, written)
    return Meaning(None if re.search(r"(?i)speed|velocity", title) else "value")
