"""Speed and memory, as ratios from one run in float64. Try --device gpu."""

import argparse
import functools
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpy_scheme
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from timing import best_time, best_times, heading, machine, once, row

import jaxeik as je
from jaxeik.cli.runtime import find_device

NUM_U, NUM_V, BATCH, V_MAX = 101, 91, 1024, 0.3
METHODS = {"paper's scheme": je.QuasiReversibility(), "default": je.AngleMarch()}


def ellipse(axis, index=1.0):
    return je.Caustic.from_function(lambda t: (axis * jnp.cos(t), 1.5 * jnp.sin(t)), -1, 2.5, index)


def turned(angle):
    """Copies of one arc have one length, so NumPy can share both of its matrices among them."""

    def curve(t):
        z = jnp.exp(1j * angle) * (2 * jnp.cos(t) + 1.5j * jnp.sin(t))
        return z.real, z.imag

    return je.Caustic.from_function(curve, -1, 2.5)


@jax.jit
def _start(caustic):
    frame = caustic._table.at_time(np.linspace(0, 1, NUM_U))
    return *frame[:4], caustic.side * frame.curvature, caustic.length


def start(caustic):
    """NumPy is handed the nodes, tangents and curvature; `solve` finds them on the clock."""
    return numpy_scheme.Start(*map(np.asarray, _start(caustic)))


def ms(seconds):
    return f"{1e3 * seconds:.3g} ms" if seconds < 1 else f"{seconds:.2f} s"


def compare(baseline, works):
    """Print each of the named works beside the baseline, and return their times."""
    theirs, *times = best_times(baseline, *works.values())
    for name, ours in zip(works, times, strict=True):
        row(name, ms(ours), ms(theirs), f"{theirs / ours:.2f}")
    return times


def batch_solve(method, keep):
    return jax.vmap(lambda caustic: keep(je.solve(caustic, V_MAX, method=method)))


def batched(method, keep, caustics):
    """Plain vmap, on one device."""
    return functools.partial(jax.jit(batch_solve(method, keep)), caustics)


def sharded(method, keep, caustics):
    """The same vmap on every device, each with its share of the batch."""
    devices = jax.local_devices(backend=jax.config.jax_default_device.platform)
    mesh = Mesh(np.array(devices[: 2 ** int(np.log2(len(devices)))]), "members")
    split = PartitionSpec("members")
    program = jax.shard_map(
        batch_solve(method, keep), mesh=mesh, in_specs=split, out_specs=split, check_vma=False
    )
    return functools.partial(jax.jit(program), jax.device_put(caustics, NamedSharding(mesh, split)))


def mesh_only(solution):
    return solution.x, solution.y


def with_error(solution):
    return solution.x, solution.y, solution.error, solution.valid, solution.status


def against_numpy():
    heading("Work, 101 x 91", "jaxeik", "NumPy", "Speed ratio")
    caustic = je.examples.tschirnhausen().caustic
    one = start(caustic)
    compare(
        lambda: numpy_scheme.march(one, 0.45, NUM_V),
        {
            f"One warm solve, {name}": functools.partial(je.solve, caustic, 0.45, method=method)
            for name, method in METHODS.items()
        },
    )

    axes = np.linspace(1.5, 2.2, BATCH)
    caustics = jax.jit(jax.vmap(ellipse))(axes)
    arrays = [np.asarray(array) for array in jax.vmap(_start)(caustics)]
    starts = [numpy_scheme.Start(*member) for member in zip(*arrays, strict=True)]
    compare(
        lambda: [numpy_scheme.march(start, V_MAX, NUM_V)[0][-1, 0] for start in starts],
        {
            f"1,024 different caustics, {name}, {route.__name__}": route(
                method, with_error, caustics
            )
            for name, method in METHODS.items()
            for route in (sharded, batched)
        },
    )

    caustics = jax.jit(jax.vmap(turned))(np.linspace(0, 6, BATCH))
    *arrays, lengths = map(np.asarray, jax.vmap(_start)(caustics))
    many = numpy_scheme.Start(*arrays, lengths[0])
    paper = METHODS["paper's scheme"]
    times = compare(
        lambda: numpy_scheme.march(many, V_MAX, NUM_V),
        {
            f"1,024 that share matrices, {name}, {route.__name__}": route(paper, keep, caustics)
            for name, keep in (("x and y", mesh_only), ("with the error", with_error))
            for route in (sharded, batched)
        },
    )
    square = np.ones((2000, 2000))
    rate = 2 * 2000**3 / best_time(lambda: square @ square)
    limit = BATCH * (NUM_V - 2) * 8 * NUM_U**2 / rate
    print(f"\nThe scheme's matrix flops at {rate / 1e9:.0f} Gflop/s take {ms(limit)}; ", end="")
    print(f"x and y, sharded, take {times[0] / limit:.2f} times that.")


def gradients():
    heading("Gradient in", "Value", "Value and gradient", "Time ratio")
    caustic = ellipse(2.0)
    losses = {
        "lam, mu, nu and xi": (
            lambda p: (caustic, je.QuasiReversibility(*p)),
            [0.005, 0.09, 0.5, 0.9],
        ),
        "the curve, paper's scheme": (lambda p: (ellipse(p[0]), je.QuasiReversibility()), [2.0]),
        "the curve, default": (lambda p: (ellipse(p[0]), je.AngleMarch()), [2.0]),
    }
    for name, (pose, values) in losses.items():

        def loss(p, pose=pose):
            caustic, method = pose(p)
            solution = je.solve(caustic, V_MAX, method=method)
            return jnp.mean(solution.x**2 + solution.y**2)

        point = jnp.array(values)
        programs = jax.jit(loss), jax.jit(jax.value_and_grad(loss))
        value, both = best_times(*(functools.partial(program, point) for program in programs))
        row(name, ms(value), ms(both), f"{both / value:.2f}")


def command_line():
    heading("Whole process", "Time", "Over the imports")
    with tempfile.TemporaryDirectory() as folder:
        t = np.linspace(-1.5, 1.5, 61)
        np.savetxt(Path(folder) / "points.csv", np.column_stack([t, np.cosh(t)]), "%.6f", ",")
        environment = os.environ | {"JAXEIK_CACHE": str(Path(folder) / "cache")}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)

        def python(*arguments):
            command = [sys.executable, *arguments]
            subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)

        solve = functools.partial(python, "-m", "jaxeik", "solve", "points.csv")
        first = once(solve)
        imports, later = best_times(lambda: python("-c", "import jax, matplotlib.pyplot"), solve)
        row("import jax, matplotlib.pyplot", ms(imports), 1)
        for name, seconds in ("first", first), ("second", later):
            row(f"jaxeik solve, {name} run", ms(seconds), f"{seconds / imports:.2f}")


def methods():
    heading("Case", "Method", "Relative error", "Warm solve", "First solve")
    jax.clear_caches()
    for name in "tschirnhausen", "bent_catenary":
        example = getattr(je.examples, name)()
        for method in *METHODS.values(), je.ComplexRays():

            def solve(example=example, method=method):
                return je.solve(example.caustic, example.v_max, method=method)

            first, warm, error = once(solve), best_time(solve), example.relative_error(solve())
            row(name, type(method).__name__, f"{error:.1e}", ms(warm), ms(first))


def tenfold():
    heading("Ten times the", "Method", "Time ratio", "Working memory", "Result")
    caustic = ellipse(2.0)
    for name, method in METHODS.items():

        def mesh(caustic, num_u, num_v, method=method):
            return je.solve(caustic, V_MAX, num_u, num_v, method)

        meshes = [
            (jax.jit(mesh, static_argnums=(1, 2)).lower(caustic, *size).compile(), caustic)
            for size in ((NUM_U, NUM_V), (319, 288))
        ]
        batches = []
        for size in BATCH, 10 * BATCH:
            caustics = je.sweep(_with_status, np.linspace(1.5, 2.2, size)).values
            caustics = jax.device_put(caustics)
            batches.append(
                (jax.jit(batch_solve(method, mesh_only)).lower(caustics).compile(), caustics)
            )
        for work, pair in ("nodes", meshes), ("batch", batches):
            usual, large = (best_time(lambda p=p: p[0](p[1]), least=2) for p in pair)
            memory = pair[1][0].memory_analysis()
            sizes = memory.temp_size_in_bytes, memory.output_size_in_bytes
            row(work, name, f"{large / usual:.1f}", *(f"{size / 1e6:,.0f} MB" for size in sizes))


def _with_status(axis):
    caustic = ellipse(axis)
    return caustic, caustic.status


def fresh_functions():
    heading("Fresh index functions solved", "Growth of the resident memory")
    first = None
    for count in range(1001):
        slope = 0.05 + count * 1e-5
        caustic = ellipse(2.0, lambda x, y, slope=slope: 1 + slope * y)
        je.solve(caustic, V_MAX).x.block_until_ready()
        first = first or _resident()
        if count in (100, 500, 1000):
            row(count, f"{(_resident() - first) / 1e6:.0f} MB")


def _resident():
    statm = Path("/proc/self/statm")
    if statm.exists():
        return int(statm.read_text().split()[1]) * resource.getpagesize()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


PARTS = {
    part.__name__: part
    for part in (against_numpy, gradients, command_line, methods, tenfold, fresh_functions)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", os.cpu_count())
    try:
        device = find_device(options.device)
    except je.InputError as error:
        parser.error(str(error))
    print(f"{machine()}; on {device.device_kind}. Each time is the best of repeated calls.")
    with jax.default_device(device):
        for name in options.parts or PARTS:
            PARTS[name]()
