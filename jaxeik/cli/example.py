"""`jaxeik example`."""

import argparse
from typing import Any

import numpy as np

from jaxeik import examples
from jaxeik.cli import options as shared
from jaxeik.cli import output, waves
from jaxeik.solve import solve


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "example",
        help="solve a reference case, and compare with its exact shadow",
        description="Solve a caustic whose shadow is known, and print the true error. Writes "
        "solution.npz, solution.csv and shadow.png.",
    )
    parser.add_argument(
        "name",
        type=lambda name: name.lower().replace("-", "_"),
        choices=examples.NAMES,
        metavar="NAME",
        help=", ".join(examples.NAMES),
    )
    shared.add_common(parser)
    shared.add_mesh(parser)
    shared.add_method(parser)
    waves.add_arguments(parser)
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    shared.check_before_work(options)
    waves.check(options)
    method = shared.chosen_method(options)
    example = getattr(examples, options.name)()
    v_max = example.v_max if options.v_max is None else options.v_max
    solution = solve(example.caustic, v_max, options.num_u, options.num_v, method)
    error = float(example.relative_error(solution))
    truth = f"{error:.1e} of the distance" if np.isfinite(error) else "unknown past the focus"
    lines = [*output.summary(options.name, example.caustic, solution), f"  true error {truth}"]
    files = output.shadow_files([solution], None, options.name)
    output.deliver(options.out, files | waves.files([solution], options), lines)
