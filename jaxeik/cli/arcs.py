"""From a file of points to its caustics."""

import argparse
from typing import NamedTuple

import numpy as np

from jaxeik.caustic.caustic import Caustic
from jaxeik.errors import InputError
from jaxeik.files.points import read_points_and_table
from jaxeik.media.medium import Index
from jaxeik.points.splitting import split_arcs, unused_rows
from jaxeik.storage import PathLike


class Fitted(NamedTuple):
    points: np.ndarray
    caustics: list[Caustic]
    notes: list[str]  # on the lines and the points that were left out


def fit_file(path: PathLike, index: Index, options: argparse.Namespace) -> Fitted:
    """Read, order, split and fit. An arc that cannot be fitted stops nothing unless all fail."""
    points, table = read_points_and_table(path, options.columns)
    try:
        arcs = split_arcs(points, index, options.closed, options.noise)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    caustics, notes = [], [note for note, _ in table.notes]
    for arc in arcs:
        try:
            caustics.append(Caustic.from_samples(arc.points, index, arc.closed, options.noise))
        except InputError as error:
            notes.append(f"the arc of rows {arc.rows[0]} to {arc.rows[-1]} has no fit: {error}")
    if not caustics:
        raise InputError(f"{path}: {notes[len(table.notes)]}")
    unused = unused_rows(arcs, len(points))
    if len(unused):
        shown = ", ".join(map(str, unused[:8])) + (", ..." if len(unused) > 8 else "")
        notes.append(f"{len(unused):,} of the points lie on no convex arc (rows {shown}, from 0)")
    return Fitted(points, caustics, notes)
