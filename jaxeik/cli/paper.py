"""`jaxeik paper`: the example of the paper's section 5."""

import argparse
from typing import Any

import numpy as np

from jaxeik import examples
from jaxeik.caustic.caustic import Caustic
from jaxeik.cli import options as shared
from jaxeik.cli import output
from jaxeik.errors import check_count
from jaxeik.methods.quasi_reversibility import QuasiReversibility
from jaxeik.numerics.kernel import KernelSmoother
from jaxeik.solve import solve


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "paper",
        help="the paper's noisy example, by its scheme and by the default method",
        description="Section 5 of arXiv:0905.2690: 31 points of Tschirnhausen's cubic, with "
        "noise of up to 0.05. Draws both methods beside the exact solution in comparison.png.",
    )
    parser.add_argument("--seed", type=int, default=0, help="of the noise (default 0)")
    shared.add_common(parser)
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    from jaxeik.plot.comparison import draw_comparison

    check_count("--seed", options.seed, 0, 2**32)
    example = examples.tschirnhausen()
    points = np.asarray(example.caustic.curve(np.linspace(-1.5, 2.2, 31)))
    points = points + np.random.default_rng(options.seed).uniform(-0.05, 0.05, points.shape)
    denoised = Caustic.from_samples(points, smoother=KernelSmoother(31, lam=0.005, mu=0.126))
    solutions = {
        "the paper's scheme": solve(denoised, example.v_max, method=QuasiReversibility()),
        "the default method": solve(Caustic.from_samples(points), example.v_max),
    }
    lines = ["Tschirnhausen's cubic from 31 noisy points. Relative error:"]
    lines += [f"  {name}: {example.relative_error(s):.3f}" for name, s in solutions.items()]
    figure = draw_comparison(example, points, solutions)
    output.deliver(options.out, {"comparison.png": figure.savefig}, lines)
