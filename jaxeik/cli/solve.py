"""`jaxeik solve`."""

import argparse
from pathlib import Path
from typing import Any

from jaxeik.cli import options as shared
from jaxeik.cli import output, waves
from jaxeik.cli.arcs import fit_file
from jaxeik.solve import solve


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "solve",
        help="the shadow of a caustic given as points",
        description="Fit the points, split them into convex arcs if need be, and continue the "
        "eikonal into each arc's shadow. Writes solution.npz (or solution-1.npz and so on), "
        "solution.csv and shadow.png.",
        epilog='Example: jaxeik solve points.csv --index "1 + 0.1*y" --wavenumber 60 --out out',
    )
    parser.add_argument("points", type=Path, metavar="POINTS", help="a text, CSV or .npy file")
    shared.add_common(parser)
    shared.add_points(parser)
    shared.add_mesh(parser)
    shared.add_method(parser)
    waves.add_arguments(parser)
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    shared.check_before_work(options)
    waves.check(options)
    method = shared.chosen_method(options)
    points, caustics, notes = fit_file(options.points, shared.chosen_index(options), options)
    solutions = [solve(c, options.v_max, options.num_u, options.num_v, method) for c in caustics]
    lines = [f"{options.points}: {len(points):,} points", *(f"note: {note}" for note in notes)]
    for number, pair in enumerate(zip(caustics, solutions, strict=True), start=1):
        lines += output.summary(f"arc {number}" if len(caustics) > 1 else "caustic", *pair)
    files = output.shadow_files(solutions, points, options.points.name)
    output.deliver(options.out, files | waves.files(solutions, options), lines)
