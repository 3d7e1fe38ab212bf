"""How often `split_arcs` finds the right number of arcs, and how its time grows with the points."""

import time

import jax
import numpy as np

import jaxeik as je

CURVES = {  # the curve, its range, whether it closes, and its number of arcs
    "parabola": (lambda t: t + 0.5j * t**2, -1.5, 2, False, 1),
    "astroid": (lambda t: np.cos(t) ** 3 + 1j * np.sin(t) ** 3, 0, 2 * np.pi, True, 4),
    "nephroid": (lambda t: np.exp(1j * t) - np.exp(3j * t) / 3, 0, 2 * np.pi, True, 2),
    "sine": (lambda t: t + 1j * np.sin(t), 0, 3 * np.pi, False, 3),
}
NUM_SEEDS = 5


def draw(name, count, noise, shuffled, seed):
    curve, start, stop, closes, _ = CURVES[name]
    random = np.random.default_rng(seed)
    z = curve(np.linspace(start, stop, count, endpoint=not closes) + closes * random.uniform(0, 6))
    points = np.column_stack([z.real, z.imag]) + noise * random.normal(size=(count, 2))
    return random.permutation(points) if shuffled else points


def seconds(points):
    start = time.process_time()
    je.split_arcs(points)
    return time.process_time() - start


def main():
    jax.config.update("jax_enable_x64", True)
    print(f"draws of {NUM_SEEDS} with the right number of arcs, 200 points: in order, shuffled")
    for name, (*_, expected) in CURVES.items():
        for noise in (0, 0.003):
            right = [
                sum(
                    len(je.split_arcs(draw(name, 200, noise, shuffled, seed))) == expected
                    for seed in range(NUM_SEEDS)
                )
                for shuffled in (False, True)
            ]
            print(f"{name:9} noise {noise:<6}", *right)
    seconds(draw("astroid", 30_000, 0, True, 0))  # loads SciPy
    for shuffled in (False, True):
        small, large = (seconds(draw("astroid", n, 0, shuffled, 0)) for n in (10_000, 100_000))
        print(f"shuffled={shuffled}: 100,000 points take {large / small:.1f} times 10,000")


if __name__ == "__main__":
    main()
