"""The arguments that commands share, and what they stand for."""

import argparse
import os
from pathlib import Path

from jaxeik.errors import InputError, check_positive
from jaxeik.files import read_index
from jaxeik.media.formula import parse_index
from jaxeik.media.medium import Index
from jaxeik.methods.angle_march import AngleMarch
from jaxeik.methods.base import Method
from jaxeik.methods.complex_rays import ComplexRays
from jaxeik.methods.parameters import load_method
from jaxeik.methods.quasi_reversibility import QuasiReversibility
from jaxeik.methods.scaled_quasi_reversibility import ScaledQuasiReversibility
from jaxeik.solve import check_mesh

METHODS: dict[str, type[Method]] = {
    "angle-march": AngleMarch,
    "quasi-reversibility": QuasiReversibility,
    "scaled-quasi-reversibility": ScaledQuasiReversibility,
    "complex-rays": ComplexRays,
}
_PARAMETERS = {
    "degree": "angle-march: the degree of its cut-off (default: chosen)",
    "lam": "quasi-reversibility: the derivative's smoothing (default 0.005)",
    "mu": "quasi-reversibility: the kernel's width over the length (default: the paper's formula)",
    "nu": "quasi-reversibility: the viscosity, at most pi/2 (default 0.5)",
    "xi": "quasi-reversibility: the mollifier's strength (default 0.9)",
}
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".npy", ".npz")


def add_common(parser: argparse.ArgumentParser) -> None:
    """--out, --device and --precision, which every command has."""
    parser.add_argument(
        "--out", type=Path, default=Path("out"), metavar="DIR", help="where to write (default: out)"
    )
    parser.add_argument("--device", help="cpu, gpu or gpu:N (default: a GPU if JAX finds one)")
    parser.add_argument(
        "--precision",
        choices=("float32", "float64"),
        default="float64",
        help="float32 suits most GPUs, and gives fewer digits (default float64)",
    )


def add_medium(group: argparse._ActionsContainer) -> None:
    """The arguments that `chosen_index` reads."""
    group.add_argument(
        "--index",
        default="1",
        help='the refractive index: a number, a formula such as "sqrt(1 - y)", or a file of a '
        "profile or a grid (default 1)",
    )
    group.add_argument(
        "--quantity", choices=("index", "speed"), help="what that file holds, if it has no header"
    )
    group.add_argument(
        "--smoothing", type=float, metavar="LENGTH", help="smooth a measured profile over this"
    )


def add_points(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the points and the medium")
    add_medium(group)
    group.add_argument("--columns", metavar="X,Y", help="the columns, by name or position from 0")
    group.add_argument(
        "--noise", type=float, help="each coordinate's standard deviation (default: estimated)"
    )
    shape = group.add_mutually_exclusive_group()
    shape.add_argument(
        "--closed", action="store_const", const=True, help="a closed curve (default: detected)"
    )
    shape.add_argument("--open", dest="closed", action="store_const", const=False, help="an arc")


def add_mesh(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the mesh")
    group.add_argument("--v-max", type=float, help="the depth, in travel time (default: chosen)")
    group.add_argument("--num-u", type=int, default=101, metavar="N", help="columns (default 101)")
    group.add_argument("--num-v", type=int, default=91, metavar="N", help="rows (default 91)")


def add_method(parser: argparse.ArgumentParser, default: str = "angle-march") -> None:
    group = parser.add_argument_group("the method")
    choice = group.add_mutually_exclusive_group()
    choice.add_argument(
        "--method",
        choices=METHODS,
        help="quasi-reversibility is the paper's; the scaled one takes the same four parameters, "
        f"and has calibrated defaults (default {default})",
    )
    choice.add_argument(
        "--parameters", type=Path, metavar="FILE", help="a method that jaxeik calibrate wrote"
    )
    for name, meaning in _PARAMETERS.items():
        group.add_argument(f"--{name}", type=float, help=meaning)
    parser.set_defaults(default_method=default)


def chosen_method(options: argparse.Namespace) -> Method:
    given = {name: value for name in _PARAMETERS if (value := getattr(options, name)) is not None}
    if options.parameters is not None:
        if given:
            raise InputError(f"--{min(given)} and --parameters both set parameters; give one")
        return load_method(options.parameters)
    label = options.method or options.default_method
    for name in given.keys() - METHODS[label].bounds.keys():
        owner = next(other for other, kind in METHODS.items() if name in kind.bounds)
        raise InputError(f"--{name} does not apply to {label}; add --method {owner}")
    return METHODS[label](**given)


def chosen_index(options: argparse.Namespace) -> Index:
    text = options.index
    try:
        number = float(text)
    except ValueError:
        if os.path.isfile(text) or text.lower().endswith(_TABLE_SUFFIXES):
            return read_index(text, options.quantity, options.smoothing)
        number = None
    if options.quantity or options.smoothing is not None:
        raise InputError("--quantity and --smoothing apply to a file; give one as --index")
    if number is None:
        return parse_index(text)
    check_positive("--index", number)
    return number


def check_before_work(options: argparse.Namespace) -> None:
    """Refuse a bad mesh or output folder now, not after the fit."""
    check_mesh(options.num_u, options.num_v)
    if options.v_max is not None:
        check_positive("--v-max", options.v_max)
    if options.out.exists() and not options.out.is_dir():
        raise InputError(f"--out {options.out} is a file; name a folder")
