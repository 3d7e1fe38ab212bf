"""`jaxeik wave`: the whole wave of a source."""

import argparse
import functools
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxeik.cli import ocean, output
from jaxeik.cli import options as shared
from jaxeik.errors import InputError, check_positive, warn
from jaxeik.media.boundaries import Boundary
from jaxeik.media.medium import Medium, as_medium
from jaxeik.rays import Family
from jaxeik.rays.sketch import sketch_caustics
from jaxeik.waves.review import EdgeWarning
from jaxeik.waves.roughness import as_seen

_TAPER, _SKIRT = 12, 1.3  # a beam's amplitude is exp(-s^12), which is 1e-10 at s = 1.3
_SPARE_TIME = 1.1  # over that of a straight line to the furthest corner
_ZIGZAG = 2  # Between boundaries rays go for this much longer, so those of 60 degrees get across.
_DOUBTFUL = 0.3  # the relative error, about 3 dB, beyond which a point is marked
_NEIGHBOURS = 5  # pixels a side over which it is judged, so that no dark fringe counts
_DARK = 1e-3  # of the bright parts; a smaller error is not seen in the picture
_DECIBELS = 20 / np.log(10)  # in a neper


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = shared.add_numbers
    group = parser.add_argument_group("the medium")
    shared.add_medium(group, "--columns")
    add(group, "--absorption", "DB", "in dB per unit of length (default 0)", default=0.0)

    ocean.add_arguments(parser.add_argument_group("the boundaries"))

    group = parser.add_argument_group("the source")
    add(group, "--source", "X Y", "where it is", required=True)
    pitch = group.add_mutually_exclusive_group(required=True)
    add(pitch, "--wavenumber", "K", "where n = 1")
    sound = "for sound, where n is 1 / speed: gives the transmission loss, with depth downward"
    add(pitch, "--frequency", "HZ", sound)
    shape = group.add_mutually_exclusive_group()
    fan = "a point source's soft-edged fan, in degrees from the x axis (default: all round)"
    add(shape, "--angles", "FIRST LAST", fan)
    beam = "not a point but a soft-edged, flat wavefront, heading at this angle in degrees"
    add(shape, "--beam", "ANGLE WIDTH", beam)
    group.add_argument(
        "--axisymmetric",
        action=argparse.BooleanOptionalAction,
        help="a point in three dimensions, not a line (default: so with --frequency)",
    )
    add(group, "--time", "TIME", "how long rays are followed (default: enough to cross the window)")

    group = parser.add_argument_group("the picture")
    add(group, "--window", "X0 X1 Y0 Y1", "the grid", required=True)
    group.add_argument(
        "--pixels", type=int, default=500, metavar="N", help="on each side (default 500)"
    )
    group.add_argument(
        "--deep", action="store_true", help="fill the darkest shadows from their eikonals; slow"
    )


def run(options: argparse.Namespace) -> None:
    """the whole wave of a source in a medium

    Sum every arrival from a source, through its caustics and into their shadows. Rays reflect at
    a surface and a bottom, and are absorbed where they leave the medium.
    Writes wave.npz and wave.png.

    Example: jaxeik wave --index profile.csv --source 0 1000 --frequency 50 --angles -11 11
    --window 0 100000 0 5000
    """
    from jaxeik.plot.field import draw_level

    sound = options.frequency is not None
    if not 0 <= options.absorption < np.inf:
        raise InputError(f"--absorption must be finite and at least 0, not {options.absorption}")
    if options.axisymmetric and options.beam:
        raise InputError("--axisymmetric is for a point source; leave out it or --beam")
    if options.axisymmetric is None:
        options.axisymmetric = sound and not options.beam
    k = 2 * np.pi * options.frequency if sound else options.wavenumber
    absorption = options.absorption / _DECIBELS
    x, y = (np.linspace(options.window[i], options.window[i + 1], options.pixels) for i in (0, 2))
    walls, extent = ocean.chosen_boundaries(options)
    index, notes = ocean.reaching(shared.chosen_index(options), *extent)
    medium = as_medium(index)
    family = _family(medium, walls, options)

    with warnings.catch_warnings(record=True) as caught:
        found = family.field(
            x[None], y[:, None], k, return_error=True, absorption=absorption, deep=options.deep
        )
    psi, error = map(np.asarray, found)
    if np.isnan(psi).all():
        raise InputError("the medium is not given anywhere in --window; move the window")
    caustics = sketch_caustics(as_seen(family._fan, k)[0], k)
    doubtful = _doubtful(psi, error)
    with np.errstate(divide="ignore"):
        level = 20 * np.log10(np.abs(psi) / (_reference(medium, k, options) if sound else 1))
    loss = {"transmission_loss": -level} if sound else {}

    kind = "beam" if options.beam else "point source" if options.axisymmetric else "line source"
    pitch = f"{options.frequency:.6g} Hz" if sound else f"k = {k:.6g}"
    title = f"A {kind} at ({options.source[0]:.6g}, {options.source[1]:.6g}), {pitch}"
    lines = [f"{title}; rays followed for a travel time of {float(family.time):.4g}"]
    lines += _summary(psi, error, doubtful) + notes
    for each in caught:  # An absorbing edge is part of the problem posed, so it is only noted.
        if each.category is EdgeWarning:
            lines.append(f"note: {each.message}")
        else:
            warnings.warn(each.message, stacklevel=1)
    files: output.Files = {
        "wave.npz": output.archive("jaxeik wave", x=x, y=y, k=k, field=psi, error=error, **loss),
        "wave.png": draw_level((x, y, level), doubtful, caustics, title, sound, walls).savefig,
    }
    output.deliver(options.out, files, lines)


def _family(medium: Medium, walls: list[Boundary], options: argparse.Namespace) -> Family:
    (x, y), x0 = options.source, options.window[0]
    if not np.isfinite([x, y, *(options.angles or options.beam or [])]).all():
        raise InputError("--source, --angles and --beam take finite numbers; correct them")
    time = options.time or _crossing_time(medium, options.source, options.window) * (
        _ZIGZAG if walls else 1
    )
    if options.beam:
        angle, half = np.radians(options.beam[0]), options.beam[1] / 2
        check_positive("the width of --beam", options.beam[1])

        def front(s: Any) -> tuple[Any, Any]:
            return x + s * half * np.sin(angle), y - s * half * np.cos(angle)

        return Family.from_curve(
            front, -_SKIRT, _SKIRT, time, medium, amplitude=_soft, boundaries=walls
        )
    point = functools.partial(
        Family.from_point, axisymmetric=options.axisymmetric, boundaries=walls
    )
    if options.angles is None:  # an ocean's picture starts at its source
        half = np.pi / 2 if x <= x0 and options.frequency is not None else np.pi
        return point(x, y, time, medium, (-half, half))
    middle, half = np.radians([np.mean(options.angles), np.ptp(options.angles) / 2])
    if not 0 < half <= np.pi:
        raise InputError("--angles must differ, by at most 360 degrees; correct them")
    if half == np.pi:
        return point(x, y, time, medium)
    angles = middle + np.array([-1, 1]) * min(_SKIRT * half, np.pi)
    return point(x, y, time, medium, angles, amplitude=lambda t: _soft((t - middle) / half))


def _crossing_time(medium: Medium, source: Any, window: Any) -> float:
    """Enough to reach the window's furthest corner, by one of the larger indices in it."""
    x, y = np.meshgrid(*np.linspace(window[::2], window[1::2], 32).T)
    index = np.append(np.asarray(medium(x, y))[np.asarray(medium.contains(x, y))], medium(*source))
    furthest = np.hypot(x - source[0], y - source[1]).max()
    index = np.where((index > 0) & np.isfinite(index), index, 0)  # no ray goes elsewhere
    return _SPARE_TIME * furthest * np.percentile(index, 90) or 1.0


def _soft(s: Any) -> Any:
    return jnp.exp(-(s**_TAPER))


def _reference(medium: Medium, k: float, options: argparse.Namespace) -> float:
    """|psi| a unit of length from the source, by the law of its spreading: the loss is 0 there."""
    if options.beam or options.axisymmetric:
        return 1.0 if options.beam else 1 / (4 * np.pi)
    return (8 * np.pi * k * float(medium(*options.source))) ** -0.5


def _doubtful(psi: np.ndarray, error: np.ndarray) -> np.ndarray:
    def around(values: np.ndarray) -> np.ndarray:
        squares = np.pad(np.nan_to_num(np.abs(values)) ** 2, _NEIGHBOURS // 2, "edge")
        blocks = np.lib.stride_tricks.sliding_window_view(squares, (_NEIGHBOURS,) * 2)
        return np.sqrt(blocks.mean(axis=(2, 3)))

    least = _DARK * np.nanpercentile(np.abs(psi), 99)
    return np.isfinite(psi) & (around(error) > np.maximum(_DOUBTFUL * around(psi), least))


def _summary(psi: np.ndarray, error: np.ndarray, doubtful: np.ndarray) -> list[str]:
    size = np.abs(psi)
    lit = size > np.nanpercentile(size, 99) / 30
    lines = [f"{doubtful.mean():.0%} of the picture is marked as doubtful"]
    if lit.any():
        percent = float(f"{100 * np.median(error[lit] / size[lit]):.2g}")
        lines[0] = f"estimated error: a median of {percent:g}% where it is lit; {lines[0]}"
    else:
        warn("no ray reaches the window; move it, or raise --time")
    if np.isnan(psi).any():
        lines.append(f"note: {np.isnan(psi).mean():.0%} of the window is off the medium, and NaN")
    return lines
