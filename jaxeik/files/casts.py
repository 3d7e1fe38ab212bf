"""The rows of a profile as a probe records them: with gaps, pauses, a soak and a way back up."""

import re
from collections.abc import Sequence

import numpy as np

from jaxeik.errors import InputError
from jaxeik.files.table import Table
from jaxeik.media.spline import LEAST_JUMP

_HUGE = 1e19  # NetCDF's fill value is 9.97e36, and that of climate data 1e20.
_SHORT_LIMITS = 32767, 32768, 65535  # Those of integers of 16 bits.
_NINES = re.compile(r"-?9{2,}(\.9+|\.0)?")
_SHUFFLED = 1 / 6  # Shuffled rows turn at 2 steps in 3, and step 1/3 of their range on average.


def are_fills(values: np.ndarray, declared: Sequence[float], is_axis: bool = False) -> np.ndarray:
    """Which values stand for no reading. One such as -999 does if it lies far from the rest."""
    fills = ~(np.abs(values) < _HUGE) | np.isin(values, declared)
    with np.errstate(invalid="ignore"):
        nines = ~fills & (np.abs(values) >= 99) & (np.log10(np.abs(values) + 1) % 1 < 0.005)
    nines[nines] = [bool(_NINES.fullmatch(f"{each:.10g}")) for each in values[nines]]
    nines |= np.isin(np.abs(values), _SHORT_LIMITS)
    nines &= (values < 0) | (values >= 9999) | (not is_axis)  # A table may well end at 999 m.
    if len(rest := values[~fills & ~nines]):
        fills |= nines & (np.abs(values - rest.mean()) > 2 * np.ptp(rest))
    return fills


def leave_out(table: Table, rows: np.ndarray, dropped: np.ndarray, why: str) -> np.ndarray:
    """The rows that are not `dropped`, with a note that names the others."""
    if dropped.any():
        table.notes.append((f"left out {table.places(rows[dropped])}, {why}", True))
    if (~dropped).sum() < min(2, len(rows)):
        raise InputError(f"{table.source}: fewer than two rows are left, as {table.notes[-1][0]}")
    return rows[~dropped]


def one_pass(table: Table, rows: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, bool]:
    """The rows in order of y, and whether they were cut from a record in time.

    Such a record gives its last descent to its deepest point, without the loops of a heaving ship.
    If the probe only started near the bottom, it gives the ascent.
    """
    y = numbers[:, 0]
    steps = np.diff(y[rows])
    if (steps >= 0).all() or (steps <= 0).all():
        return rows, False
    if not _is_in_time(y[rows]):
        return _sorted(table, rows, numbers), False

    blocks = table.blocks()[rows]
    if np.mean(main := blocks == np.bincount(blocks).argmax()) > 0.8:
        rows = leave_out(table, rows, ~main, "which blank lines set apart from the cast")
    depth = y[rows] * (1 if y[rows].max() > -y[rows].min() else -1)
    turn, span = depth.argmax(), np.ptp(depth)
    if _descents(depth) > 1:
        raise InputError(
            f"{table.source} holds more than one cast, as y goes to and fro over most of its "
            "range; keep one, or for a grid choose x, y and the values with `columns`"
        )
    down = depth[turn] - depth[: turn + 1].min() >= span / 2
    leg = np.arange(turn, -1, -1) if down else np.arange(turn, len(rows))
    kept = np.zeros(len(rows), bool)
    kept[leg] = depth[leg] <= np.minimum.accumulate(depth[leg])
    kept[turn:] |= np.logical_and.accumulate(depth[turn:] == depth[turn])
    why = f"which are not on the {'down' if down else 'up'}-cast's one pass"
    return leave_out(table, rows, ~kept, why), True


def _sorted(table: Table, rows: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    rows = rows[np.argsort(numbers[rows, 0], kind="stable")]
    y, values = numbers[rows, :2].T
    differs = np.abs(np.diff(values)) > LEAST_JUMP * np.abs(values[1:])
    for row in rows[1:][(np.diff(y) == 0) & differs][:1]:
        raise InputError(
            f"{table.place(row)}: y = {numbers[row, 0]} came before with another value; keep one, "
            "or if it is a jump, put the rows in order"
        )
    return rows


def _is_in_time(y: np.ndarray) -> bool:
    """Whether the rows follow a probe. Otherwise they are a table's, in any order."""
    steps = np.diff(y)
    for falls in steps < 0, steps > 0:
        runs = sorted((run.min(), run.max()) for run in np.split(y, np.flatnonzero(falls) + 1))
        if len(runs) == 2 and (runs[0][1] < runs[1][0] or falls[-1]):
            return False  # Two parts were swapped, or one row was added at the end.
    signs = np.sign(steps[steps != 0])
    turns = np.count_nonzero(np.diff(signs))
    return bool(turns == 1 or min(turns / len(signs), np.abs(steps).mean() / np.ptp(y)) < _SHUFFLED)


def _descents(depth: np.ndarray) -> int:
    """How often the probe is in the deepest quarter of its range, between visits to the top one."""
    share = (depth - depth.min()) / np.ptp(depth)
    deep = share[np.abs(share - 0.5) > 0.25] > 0.5
    return int(deep[0] + np.count_nonzero(deep[1:] & ~deep[:-1]))
