"""`jaxeik calibrate`."""

import argparse
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxeik import examples
from jaxeik.calibration.calibrate import Calibration, calibrate
from jaxeik.calibration.targets import RESIDUAL, reference_mesh, stripped
from jaxeik.caustic.caustic import Caustic
from jaxeik.cli import options as shared
from jaxeik.cli import output
from jaxeik.cli.arcs import fit_file
from jaxeik.methods.parameters import save_method
from jaxeik.solve import solve
from jaxeik.storage import make_folder


class _Case(NamedTuple):
    """What `calibrate` reads of an example."""

    caustic: Caustic
    v_max: float
    exact: Any


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "calibrate",
        help="tune a method's parameters by gradient descent",
        description="Tune one method for all the given caustics. Writes parameters.json, which "
        "jaxeik solve --parameters reads, history.csv and calibration.png. Ctrl-C writes the "
        "best so far.",
        epilog="Example: jaxeik calibrate tschirnhausen catenary points.csv --fix nu --out tuned",
    )
    parser.add_argument(
        "sources",
        nargs="+",
        metavar="SOURCE",
        help=f"a file of points, or an example: {', '.join(examples.NAMES)}",
    )
    shared.add_common(parser)
    group = parser.add_argument_group("the descent")
    group.add_argument("--steps", type=int, default=500, metavar="N", help="(default 500)")
    group.add_argument(
        "--against",
        choices=["angle-march", "complex-rays", RESIDUAL],
        help="what to aim at (default: an example's exact shadow, and angle-march for points)",
    )
    group.add_argument(
        "--fix", action="append", default=[], metavar="NAMES", help="hold these, as in lam,mu"
    )
    group.add_argument("--starts", type=int, default=1, metavar="N", help="runs (default 1)")
    group.add_argument("--seed", type=int, default=0, help="for the starts after the first")
    shared.add_points(parser)
    shared.add_mesh(parser)
    shared.add_method(parser, default="quasi-reversibility")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    from jaxeik.plot.calibration import draw_calibration

    shared.check_before_work(options)
    method, mesh = shared.chosen_method(options), (options.num_u, options.num_v)
    against = options.against
    if against in shared.METHODS:
        against = shared.METHODS[against]()
    cases = [case for source in options.sources for case in _cases(source, options)]
    make_folder(options.out)  # now, so that a long run cannot end with nowhere to write
    fit = calibrate(
        method,
        cases,
        options.steps,
        against=against,
        fixed=[name.strip() for names in options.fix for name in names.split(",")],
        starts=options.starts,
        seed=options.seed,
        num_u=options.num_u,
        num_v=options.num_v,
        progress=True,
    )
    # Before the picture, which takes long enough for a second Ctrl-C.
    save_method(options.out / "parameters.json", fit.method)

    loss_name = "residual" if against == RESIDUAL else "relative error"
    caustic, v_max, exact = cases[0]
    before, after = (
        solve(stripped(caustic, method), v_max, *mesh, each) for each in (method, fit.method)
    )
    target = reference_mesh(caustic, v_max, exact, against, *mesh)
    files: output.Files = {
        "parameters.json": lambda path: save_method(path, fit.method),
        "history.csv": lambda path: _write_history(path, fit),
        "calibration.png": draw_calibration(fit, before, after, target, loss_name).savefig,
    }
    tuned = ", ".join(f"{name} {getattr(fit.method, name):.4g}" for name in fit.parameters)
    lines = [
        f"{after.method} on {len(cases)} caustic{'s' * (len(cases) > 1)}, "
        f"{len(fit.history) - 1:,} steps{' before Ctrl-C' * fit.interrupted}",
        f"  {loss_name} from {fit.histories[0, 0]:.3g} to {fit.loss:.3g}",
        f"  {tuned}",
    ]
    output.deliver(options.out, files, lines)
    return 130 if fit.interrupted else 0


def _cases(source: str, options: argparse.Namespace) -> Iterator[_Case]:
    name = source.lower().replace("-", "_")
    if name in examples.NAMES and not os.path.isfile(source):
        example = getattr(examples, name)()
        yield _Case(example.caustic, options.v_max or example.v_max, example.exact)
        return
    _, caustics, notes = fit_file(source, shared.chosen_index(options), options)
    for note in notes:
        print(f"note: {source}: {note}")
    for caustic in caustics:
        v_max = options.v_max or float(solve(caustic, None, options.num_u, options.num_v).v[-1])
        yield _Case(caustic, v_max, None)


def _write_history(path: Path, fit: Calibration) -> None:
    table = np.column_stack([np.arange(len(fit.history)), fit.history, *fit.parameters.values()])
    header = ",".join(["step", "loss", *fit.parameters])
    np.savetxt(path, table, "%.17g", ",", header=header, comments="")
