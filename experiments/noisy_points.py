"""`Caustic.from_samples`: its accuracy, the honesty of `Solution.error`, and its cost.

python experiments/noisy_points.py [accuracy | scaling] [--first-seed N] [--seeds N]
"""

import argparse
import resource
import sys
import time

import jax
import numpy as np

import jaxeik as je

CURVES = {
    "tschirnhausen": (lambda t: ((1 - 3 * t**2) / 2, t * (3 - t**2) / 2), -1.5, 2.2),
    "catenary": (lambda t: (t, np.cosh(t)), -1.5, 1.5),
    "circle": (lambda t: (np.cos(t), np.sin(t)), 0.0, 3.0),
    "parabola": (lambda t: (t, t**2 / 2), -1.5, 2.0),
    "ellipse_arc": (lambda t: (2 * np.cos(t), 1.5 * np.sin(t)), -1.0, 2.5),
    "exponential": (lambda t: (t, np.exp(t)), -1.5, 1.2),
}


def sample(name, spacing, count, random):
    curve, t0, t1 = CURVES[name]
    t = np.linspace(t0, t1, count)
    if spacing == "random":
        t[1:-1] = np.sort(random.uniform(t0, t1, count - 2))
    return np.column_stack(curve(t))


def measure(example, points):
    """The relative error, the share of nodes within 3 * error, error over truth, share valid."""
    solution = je.solve(je.Caustic.from_samples(points), example.v_max, num_u=41, num_v=19)
    x, y = example.exact(solution.u, solution.v)
    miss, error = np.hypot(solution.x - x, solution.y - y), np.asarray(solution.error)
    relative = np.linalg.norm(miss) / np.linalg.norm(np.hypot(x - x[0], y - y[0]))
    ratio = np.linalg.norm(error) / np.linalg.norm(miss)
    return relative, np.mean(miss <= 3 * error), ratio, np.mean(np.asarray(solution.valid))


def report(label, example, draws):
    relative, covered, ratio, valid = np.array([measure(example, each) for each in draws]).T
    print(
        f"{label:38} {np.median(relative):8.2g} {relative.max():8.2g} {covered.mean():8.1%} "
        f"{np.sum(covered < 0.9):3}/{len(draws):<3} {np.median(ratio):6.1f} {valid.mean():7.1%}",
        flush=True,
    )


def accuracy(seeds):
    print(f"{'':38}   median    worst  covered  <90%    ratio   valid")
    examples = {name: getattr(je.examples, name)() for name in CURVES}
    exact = sample("tschirnhausen", "even", 31, None)
    draws = [exact + np.random.default_rng(seed).uniform(-0.05, 0.05, (31, 2)) for seed in seeds]
    report("the paper's example", examples["tschirnhausen"], draws)
    for noise in (0.01, 0.001, 0):
        for spacing, count in (("even", 31), ("random", 61)):
            for name, example in examples.items():
                randoms = map(np.random.default_rng, seeds if noise or count == 61 else seeds[:1])
                draws = [
                    sample(name, spacing, count, random) + random.normal(0, noise, (count, 2))
                    for random in randoms
                ]
                report(f"{name}, {count} {spacing}, noise {noise}", example, draws)


def scaling():
    random, before = np.random.default_rng(0), None
    for count in (100, 1_000, 10_000, 100_000, 1_000_000):
        points = sample("catenary", "random", count, random) + random.normal(0, 1e-3, (count, 2))
        times = []
        for _ in range(3):
            start = time.process_time()
            jax.block_until_ready(je.Caustic.from_samples(points))
            times.append(time.process_time() - start)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peak /= 1e6 if sys.platform == "darwin" else 1e3
        growth = f", {min(times) / before:.1f} times the last" if before else ""
        print(f"{count:>9,} points: {min(times):.2f} s of CPU{growth}; process peak {peak:.0f} MB")
        before = min(times)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", nargs="?", choices=["accuracy", "scaling"])
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=20)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if arguments.study != "accuracy":  # first, so that the peak memory is its own
        scaling()
    if arguments.study != "scaling":
        accuracy(range(arguments.first_seed, arguments.first_seed + arguments.seeds))
