"""--wavenumber: the field on a grid."""

import argparse
import functools
from collections.abc import Sequence

import numpy as np

from jaxeik.cli.output import Files, numbered
from jaxeik.errors import InputError, check_count, check_positive
from jaxeik.solution import Solution
from jaxeik.storage import write_arrays

KIND = "jaxeik field"
VERSION = 1

_MAX_PIXELS = 4096


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the wave")
    group.add_argument(
        "--wavenumber",
        type=float,
        metavar="K",
        help="also write the field at this wave number (where n = 1) to field.npz and field.png",
    )
    group.add_argument(
        "--window",
        type=float,
        nargs=4,
        metavar=("X0", "X1", "Y0", "Y1"),
        help="the field's grid (default: round the caustic and its shadow)",
    )
    group.add_argument("--pixels", type=int, metavar="N", help="on its longer side (default 500)")


def check(options: argparse.Namespace) -> None:
    if options.wavenumber is None:
        if options.window is not None or options.pixels is not None:
            raise InputError("--window and --pixels describe the field; add --wavenumber")
        return
    check_positive("--wavenumber", options.wavenumber)
    if options.pixels is not None:
        check_count("--pixels", options.pixels, 2, _MAX_PIXELS)
    if options.window is not None:
        x0, x1, y0, y1 = options.window
        if not (0 < x1 - x0 < np.inf and 0 < y1 - y0 < np.inf):
            raise InputError(f"--window needs finite X0 < X1 and Y0 < Y1, not {x0} {x1} {y0} {y1}")


def files(solutions: Sequence[Solution], options: argparse.Namespace) -> Files:
    if options.wavenumber is None:
        return {}
    from jaxeik.plot.field import draw_fields, sample

    k = options.wavenumber
    grids = [sample(solution, k, options.window, options.pixels or 500) for solution in solutions]
    writers: Files = {
        name: functools.partial(
            write_arrays,
            kind=KIND,
            version=VERSION,
            arrays={"x": x, "y": y, "field": field, "k": k},
        )
        for name, (x, y, field) in zip(numbered("field", len(grids)), grids, strict=True)
    }
    return writers | {"field.png": draw_fields(solutions, grids, k).savefig}
