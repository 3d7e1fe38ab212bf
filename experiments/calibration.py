"""Find the defaults of ScaledQuasiReversibility, and judge tuned methods on unseen curves.

Prints the defaults, then the table of docs/calibration.md. Run: python experiments/calibration.py
"""

import dataclasses
import warnings

import jax
import numpy as np

import jaxeik as je

jax.config.update("jax_enable_x64", True)

START = je.ScaledQuasiReversibility(lam=0.005, mu=0.09, nu=0.5, xi=0.001)
ARCS = "tschirnhausen", "catenary", "parabola", "ellipse_arc", "exponential"


def five_arcs():
    return [getattr(je.examples, name)() for name in ARCS]


def deepened(examples, factor):
    return [dataclasses.replace(example, v_max=factor * example.v_max) for example in examples]


def find_defaults():
    family = je.examples.random_family(80, seed=0)
    by_depth = sorted(family[:64], key=lambda example: example.v_max / example.caustic.length)
    # Very deep shadows keep a margin against overflow. Very shallow ones need a small nu.
    extremes = deepened(by_depth[-5:], 1.3) + deepened(family[:2], 1e-5)
    return je.calibrate(START, five_arcs() + family[:16] + extremes, 200, held_out=family[64:])


def moved(example, scale, shift):
    """An example in n = 1, enlarged and then moved."""
    curve, interval = example.caustic.curve, example.caustic.interval
    caustic = je.Caustic.from_function(lambda t: scale * curve(t) + shift, *interval)

    def exact(u, v):
        return scale * np.array(example.exact(u / scale, v / scale)) + shift

    return je.examples.Example(caustic, scale * example.v_max, exact)


def errors(example, methods):
    """The relative error of each method; infinite for an overflow."""
    mesh = np.linspace(0, float(example.caustic.length), 101), np.linspace(0, example.v_max, 91)
    exact = example.exact(*mesh)  # once for all the methods
    example = dataclasses.replace(example, exact=lambda u, v: exact)
    with warnings.catch_warnings(action="ignore"):  # that the paper's scheme is far from home
        solutions = [je.solve(example.caustic, example.v_max, method=each) for each in methods]
    return [
        np.inf if each.status == je.Status.OVERFLOW else float(example.relative_error(each))
        for each in solutions
    ]


def row(name, values):
    cells = ("overflow" if value == np.inf else f"{value:.2g}" for value in values)
    print("| " + " | ".join([name, *cells]) + " |", flush=True)


def compare():
    paper = je.QuasiReversibility().explicit(101)
    tuned = (je.calibrate(start, five_arcs(), 200).method for start in (paper, START))
    methods = paper, *tuned, je.ScaledQuasiReversibility(), je.AngleMarch()
    print(*methods, sep="\n")
    circle = je.examples.circle()
    row("circle", errors(circle, methods))
    row("circle, 10 times larger", errors(moved(circle, 10.0, 0.0), methods))
    row("circle, moved by (10, 10)", errors(moved(circle, 1.0, 10.0), methods))
    row("closed ellipse", errors(je.examples.ellipse(), methods))
    row("bent catenary", errors(je.examples.bent_catenary(), methods))
    fresh = np.array([errors(each, methods) for each in je.examples.random_family(100, seed=2)])
    row("100 random: median", np.median(fresh, axis=0))
    row("worst that did not overflow", fresh.max(axis=0, where=fresh < np.inf, initial=0))
    row("overflows", np.isinf(fresh).sum(axis=0))


if __name__ == "__main__":
    print(find_defaults())
    compare()
