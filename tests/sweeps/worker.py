"""The sweeps that test_processes.py runs in processes of their own."""

import math
import os
import signal
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxeik as je
from jaxeik.sweeps.members import Members

# 23 is no multiple of any batch. The third member is no curve, and the last is the hardest.
ASPECTS = np.r_[1, 1.1, np.nan, np.linspace(1.2, 1.4, 19), 3]
MEMBERS = ASPECTS, np.ones(23), np.full(23, 0.1)
SIZES = {"chunk_size": 6, "batch_size": 2}
CHI = 0.7


def ellipse(aspect, index=1.0):
    return je.Caustic.from_function(lambda t: (aspect * jnp.cos(t), jnp.sin(t)), -1, 2, index)


def shadow(member):
    aspect, index, depth = member
    return je.solve(ellipse(aspect, index), depth, 9, 5)


def mesh(solution):
    return {name: getattr(solution, name) for name in ("x", "y", "error", "valid")}


def outline(aspect):
    caustic = ellipse(aspect)
    return {"length": caustic.length, "wide": aspect > 1.3}, caustic.status


def save(path, result):
    np.savez(path, status=result.status, **result.values)


def killed(folder):
    """Die without warning, with the third chunk written but not yet in place."""
    replace = os.replace

    def replace_or_die(source, target):
        if "members-000000012" in str(target):
            os.kill(os.getpid(), signal.SIGKILL)
        replace(source, target)

    os.replace = replace_or_die
    je.sweep(outline, ASPECTS, folder=folder, **SIZES)


def four_devices(folder, out):
    jax.config.update("jax_num_cpu_devices", 4)
    assert len(jax.local_devices()) == 4
    save(out, je.sweep(shadow, MEMBERS, mesh, folder=folder, batch_size=2))


def join(port, rank):
    from jax._src import distributed, xla_bridge
    from jaxlib import _jax

    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        coordinator_address=address,
        coordinator_bind_address=address,
        num_processes=2,
        process_id=int(rank),
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )
    # JAX has no public way to keep the collectives from binding to the host's name.
    gloo = _jax.make_gloo_tcp_collectives(distributed.global_state.client, hostname="127.0.0.1")
    xla_bridge.register_backend_factory("cpu", lambda: xla_bridge.make_cpu_client(gloo))


def one_of_two(folder, out, port, rank):
    join(port, rank)
    save(out, je.sweep(outline, ASPECTS, folder=folder, **SIZES))
    for aspects in (ASPECTS + 1, ASPECTS + int(rank)):
        try:
            je.sweep(outline, aspects, folder=folder, **SIZES)
        except je.InputError as error:
            print(error)

    def fail_in_the_second(error):
        if int(rank):
            raise error

    def untraceable(aspect):
        fail_in_the_second(ZeroDivisionError("in tracing"))
        return outline(aspect)

    def compiled(*arguments, compile_=Members.compiled):
        solve_rows = compile_(*arguments)
        return lambda rows: fail_in_the_second(MemoryError("in a batch")) or solve_rows(rows)

    Members.compiled = compiled
    for function in untraceable, outline:
        try:
            je.sweep(function, ASPECTS, **SIZES)
        except Exception as error:
            print(f"{type(error).__name__}: {error}")
    jax.distributed.shutdown()


def circles(folder, rank):
    def reach(radius):
        caustic = je.Caustic.from_function(
            lambda t: (radius * jnp.cos(t), radius * jnp.sin(t)), -1, 1
        )
        solution = je.solve(caustic, radius * (CHI - math.tanh(CHI)), 9, 5)
        return solution.x[-1, 4], solution.status

    radii = np.asarray(jnp.linspace(1.1, 2.3, 11))
    radii = np.nextafter(radii, 3) if int(rank) else radii  # They differ on any processor.
    je.sweep(reach, radii, folder=folder, **SIZES)


def unlike(folder, port, rank):
    join(port, rank)
    circles(folder, rank)
    jax.distributed.shutdown()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    globals()[sys.argv[1]](*sys.argv[2:])
