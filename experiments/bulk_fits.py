"""The fit under vmap beside the host's, and calibration on noise.

python experiments/bulk_fits.py [accuracy | speed | calibration] [--seed N]

Prints the figures for batches in docs/points.md, and those for noise in docs/calibration.md.
"""

import argparse
import functools
import time
import warnings

import jax
import numpy as np
from timing import heading, machine, row

import jaxeik as je

DRAWS, HOST_DRAWS, COUNT = 16, 8, 5000


def even_points(example, count):
    caustic = example.caustic
    return np.asarray(
        caustic.curve(np.linspace(*caustic.interval, count, endpoint=not caustic.closed))
    )


def shadow(points, index, v_max, closed):
    return je.solve(je.Caustic.from_samples(points, index, closed), v_max, 41, 19)


@functools.partial(jax.jit, static_argnums=3)
def shadows(points, index, v_max, closed):
    return jax.vmap(lambda own: shadow(own, index, v_max, closed))(points)


def members(batch):
    batch = jax.device_get(batch)
    return [jax.tree.map(lambda a, i=i: a[i], batch) for i in range(len(batch.status))]


def median_error(example, solutions):
    """A refused curve counts as the worst."""
    return np.median(np.nan_to_num([example.relative_error(s) for s in solutions], nan=np.inf))


def coverage(example, solutions):
    covered = []
    for solution in solutions:
        x, y = example.exact(solution.u, solution.v)
        covered += list(
            (np.hypot(solution.x - x, solution.y - y) <= 3 * solution.error)[solution.valid]
        )
    return np.mean(covered)


def accuracy(random):
    heading("61 points of", "Noise", "Error under vmap", "Covered", "Error on the host")
    for name in je.examples.NAMES:
        example = getattr(je.examples, name)()
        given = example.caustic.index, example.v_max, example.caustic.closed
        for noise in 0, 1e-3, 1e-2:
            points = even_points(example, 61) + random.normal(0, noise, (DRAWS, 61, 2))
            batch = members(shadows(points, *given))[: DRAWS if noise else 1]
            host = [shadow(own, *given) for own in points[: HOST_DRAWS if noise else 1]]
            ours, theirs = (f"{median_error(example, each):.2g}" for each in (batch, host))
            row(name, noise, ours, f"{coverage(example, batch):.1%}", theirs)


def speed(random):
    points = even_points(je.examples.catenary(), 61) + random.normal(0, 0.005, (COUNT, 61, 2))

    def solve(points):
        return je.solve(je.Caustic.from_samples(points), 0.45)

    def apex(solution):
        return solution.y[-1, 50], solution.error[-1, 50]

    def seconds(work):
        start = time.perf_counter()
        jax.block_until_ready(work())
        return time.perf_counter() - start

    first, second = (seconds(lambda: je.sweep(solve, points, apex)) for _ in range(2))
    seconds(lambda: [apex(solve(own)) for own in points[:20]])  # This compiles the finer march too.
    loop = seconds(lambda: [apex(solve(own)) for own in points[20:80]]) * COUNT / 60
    heading(f"{COUNT:,} curves", "Seconds", "Speed over the loop")
    for name, took in ("a warm loop", loop), ("sweep, compiling included", first), ("warm", second):
        row(name, f"{took:.0f}", f"{loop / took:.1f}")


def calibration(random):
    example, published = je.examples.tschirnhausen(), je.KernelSmoother(31, 0.005, 0.126)
    start = je.ScaledQuasiReversibility(lam=0.005, mu=0.126, nu=0.5, xi=0.001)
    fit = je.calibrate(start, example.sampled(31, 0.05 / 3**0.5, 16), 100, smoother=published)
    print(fit)
    unseen = even_points(example, 31) + random.uniform(-0.05, 0.05, (32, 31, 2))

    def solve(points, smoother, method):
        try:
            caustic = je.Caustic.from_samples(points, smoother=smoother)
        except je.InputError:
            return np.inf
        return example.relative_error(je.solve(caustic, example.v_max, method=method))

    heading("32 unseen draws", "Median error", "Refused")
    for name, *way in [
        ("the paper's, published", published, je.QuasiReversibility()),
        ("smoother and scaled scheme, calibrated", fit.smoother, fit.method),
        ("automatic fit and AngleMarch", None, je.AngleMarch()),
    ]:
        errors = np.array([solve(points, *way) for points in unseen])
        row(name, f"{np.median(errors):.3f}", np.isinf(errors).sum())


if __name__ == "__main__":
    studies = {study.__name__: study for study in (accuracy, speed, calibration)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", nargs="?", choices=studies)
    parser.add_argument("--seed", type=int, default=100)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print(machine())
    for name in [options.study] if options.study else studies:
        studies[name](np.random.default_rng(options.seed))
