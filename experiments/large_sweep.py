"""A reduced sweep of many different caustics, killed part of the way and then resumed.

It prints the peak memory of both runs. With --batch-sizes it times batch sizes instead.
Run: python experiments/large_sweep.py [--members 1000000] [--mesh 101 91] [--batch-sizes]
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxeik as je

jax.config.update("jax_enable_x64", True)

DEPTH = 0.1


def shapes(count):
    """Arcs of ellipses, of which every hundredth is a circle's."""
    random = np.random.default_rng(0)
    width, aspect, end = random.uniform([1, 0.8, 1], [2, 1.25, 2.5], (count, 3)).T
    aspect[::100] = 1
    return {"width": width, "height": width * aspect, "end": end}


def member(mesh, method):
    def solve(shape):
        def curve(t):
            return shape["width"] * jnp.cos(t), shape["height"] * jnp.sin(t)

        return je.solve(je.Caustic.from_function(curve, 0, shape["end"]), DEPTH, *mesh, method)

    return solve


def summary(solution):
    return {
        "radius": jnp.hypot(solution.x[-1], solution.y[-1]).mean(),
        "error": solution.error.max(),
        "valid": solution.valid.mean(),
    }


def run(count, mesh, folder):
    function = member(mesh, je.AngleMarch())
    return je.sweep(function, shapes(count), summary, folder=folder, progress=True)


def chunks(folder):
    return {path.name: path.stat().st_ino for path in Path(folder).glob("members-*")}


def run_and_kill(count, mesh, folder):
    """The number of members saved by a run that is killed, with no warning, a quarter through."""
    process = multiprocessing.get_context("spawn").Process(target=run, args=(count, mesh, folder))
    process.start()
    while process.is_alive() and not any(
        int(name.split("-")[2].removesuffix(".npz")) > count // 4 for name in chunks(folder)
    ):
        time.sleep(0.1)
    process.kill()
    process.join()
    with warnings.catch_warnings(action="ignore"):  # of the missing members
        return np.sum(je.load(folder).status != je.Status.MISSING)


def peak_memory(whose):
    return resource.getrusage(whose).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def large(count, mesh):
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        saved, before = run_and_kill(count, mesh, folder), chunks(folder)
        values, status = run(count, mesh, folder)
        assert before.items() <= chunks(folder).items(), "a saved chunk was solved again"
    print(f"{count:,} members on {mesh[0]} x {mesh[1]} in {time.perf_counter() - start:.0f} s")
    print(
        f"killed with {saved:,} saved, at a peak of {peak_memory(resource.RUSAGE_CHILDREN):.2f} GB"
    )
    print(f"resumed, with a peak of {peak_memory(resource.RUSAGE_SELF):.2f} GB")
    print(f"successes: {np.sum(status == je.Status.SUCCESS):,}")

    # In a circle of radius a, v = a (chi - tanh chi) at the radius a / cosh chi.
    width = shapes(count)["width"][::100]
    chi = np.arccosh(width / values["radius"][::100])
    print(
        f"largest error of v in the circles: {abs(width * (chi - np.tanh(chi)) - DEPTH).max():.0e}"
    )


def batch_sizes(mesh, sizes=(1, 8, 16, 64, 1024)):
    parameters = shapes(max(sizes))
    print("CPU time for 1,024 members over the least, by batch size:", sizes)
    for method in (je.AngleMarch(), je.QuasiReversibility()):
        times = np.empty((3, len(sizes)))  # the first round compiles
        for place in np.ndindex(times.shape):
            start = time.process_time()
            je.sweep(member(mesh, method), parameters, summary, batch_size=sizes[place[1]])
            times[place] = time.process_time() - start
        least = times[1:].min(axis=0)
        print(type(method).__name__, np.round(least / least.min(), 2), f"x {least.min():.2f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=1_000_000)
    parser.add_argument("--mesh", type=int, nargs=2, default=(101, 91), metavar=("NUM_U", "NUM_V"))
    parser.add_argument("--batch-sizes", action="store_true")
    options = parser.parse_args()
    if options.batch_sizes:
        batch_sizes(options.mesh)
    else:
        large(options.members, options.mesh)
