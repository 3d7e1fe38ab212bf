"""Calibrate the paper's scheme, and judge it on curves that the calibration did not see.

Prints the tables of docs/calibration.md. Run: python experiments/calibration.py
"""

import dataclasses

import jax
import numpy as np

import jaxeik as je

jax.config.update("jax_enable_x64", True)

PAPER = je.QuasiReversibility()
SEEN = "tschirnhausen", "catenary", "circle"


def cell(value):
    if isinstance(value, str):
        return value
    return f"{value:.3f}" if value < 1e3 else "overflow"


def row(*cells):
    print("| " + " | ".join(map(cell, cells)) + " |", flush=True)


def error(example, method):
    return float(example.relative_error(je.solve(example.caustic, example.v_max, method=method)))


def with_noise(example, deviation):
    def measured(u, v):
        mesh = np.array(example.exact(u, v))
        return mesh + np.random.default_rng(0).normal(0, deviation, mesh.shape)

    return dataclasses.replace(example, exact=measured)


def main():
    examples = {name: getattr(je.examples, name)() for name in je.examples.NAMES}
    methods = {"published": PAPER.explicit(101)}
    methods |= {name: je.calibrate(PAPER, examples[name]).method for name in SEEN}
    methods["all three"] = je.calibrate(PAPER, [examples[name] for name in SEEN]).method
    print("Relative error on each curve (rows), by what was calibrated on (columns)")
    row("", *methods)
    for name, example in examples.items():
        row(name, *(error(example, method) for method in methods.values()))
    for name in PAPER.bounds:
        row(name, *(f"{getattr(method, name):.2g}" for method in methods.values()))

    print("\nTrue relative error after 200 steps on the same curve, by target")
    row("", "noise 0.05", "AngleMarch", "residual", "exact, 8 starts")
    for name in SEEN:
        example = examples[name]
        own = example.caustic, example.v_max
        fits = (
            je.calibrate(PAPER, with_noise(example, 0.05), 200),
            je.calibrate(PAPER, own, 200),
            je.calibrate(PAPER, own, 200, against="residual"),
            je.calibrate(PAPER, example, 200, starts=8),
        )
        row(name, *(error(example, fit.method) for fit in fits))

    print("\nAngleMarch: relative error at the first degree, the tuned one and the automatic ones")
    for name in SEEN:
        fit = je.calibrate(je.AngleMarch(), examples[name], steps=100)
        errors = fit.history[0], fit.loss, error(examples[name], je.AngleMarch())
        row(name, f"degree {fit.method.degree:.1f}", *(f"{value:.0e}" for value in errors))


if __name__ == "__main__":
    main()
