"""Write a small file of every saved format, with the values that this release gets from them.

Run once for a release, with that release installed: python tests/data/write.py tests/data/VERSION
"""

import contextlib
import lzma
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxeik as je
from jaxeik.cli import main
from jaxeik.methods.parameters import save_method

MESH = 17, 9
WAVE_NUMBER = 20.0  # a resonance of the unit circle
RADII = np.array([1.0, 1.5, 0.0, 2.0, 2.5])  # the third is no curve
SCALED = 0.02, 0.2, 0.3, 0.6  # lam, mu, nu and xi
SOUND_SPEED = 1500.0
WAVE = "--source 0 100 --frequency 200 --window 100 500 0 300 --pixels 16"


def arc(radius=1.0, index=1.0):
    return je.Caustic.from_function(
        lambda t: (radius * jnp.cos(t), radius * jnp.sin(t)), 0.0, 2.0, index
    )


def grid_index():
    axis = np.linspace(-3, 3, 25)
    return je.GridIndex(axis, axis, 1 + 0.05 * axis + 0.1 * axis[:, None])


def member(radius):
    return je.solve(arc(radius), 0.1, *MESH)


def summary(solution):
    return {"length": solution.u[-1], "edge": (solution.x[-1], solution.y[-1])}


def solutions():
    yield "angle-march", member(1.0)
    for name, method in (
        ("quasi-reversibility", je.QuasiReversibility()),
        ("scaled-quasi-reversibility", je.ScaledQuasiReversibility()),
        ("complex-rays", je.ComplexRays()),
    ):
        yield name, je.solve(arc(index=1.5), 0.1, 41, 21, method)
    ring = je.Caustic.from_function(lambda t: (jnp.cos(t), jnp.sin(t)), 0, 2 * np.pi, closed=True)
    yield "closed", je.solve(ring, 0.1, *MESH)
    yield "grid", je.solve(arc(index=grid_index()), 0.1, *MESH)
    yield "batch", jax.vmap(member)(RADII[:3])


def probe(solution):
    """The solution's functions between its nodes, and its field on the lit side too."""
    z = np.asarray(solution.x + 1j * solution.y)
    rows, columns = np.array(z.shape)[:, None] * [[1, 2, 3], [3, 4, 5]] // 8
    shadow = (z[rows, columns] + z[rows + 1, columns + 1]) / 2
    both = np.concatenate([shadow, 1.02 * z[0, columns]])
    return {
        "points": both,
        "eikonal": solution.eikonal(shadow.real, shadow.imag),
        "field": solution.field(both.real, both.imag, WAVE_NUMBER),
        "residual": solution.residual(),
    }


def write_library_files():
    values = {}
    for name, solution in solutions():
        solution.save(f"{name}.npz")
        loaded = je.load(f"{name}.npz")
        if name == "batch":
            loaded = jax.tree.map(lambda leaf: leaf[1], loaded)
        values |= {f"{name}.{key}": value for key, value in probe(loaded).items()}
    np.savez("values.npz", **values)
    grid = Path("grid.npz")  # Its rays take megabytes, so it is the only variable medium.
    grid.with_suffix(".npz.xz").write_bytes(lzma.compress(grid.read_bytes()))
    grid.unlink()
    for method in je.AngleMarch(12.5, max_nodes=97), je.QuasiReversibility(0.01, 0.1, 0.4, 0.7):
        save_method(f"{type(method).__name__}.json", method)
    save_method("ComplexRays.json", je.ComplexRays())
    save_method("ScaledQuasiReversibility.json", je.ScaledQuasiReversibility(*SCALED))
    je.sweep(member, RADII, summary, folder="sweep-reduced", chunk_size=2)
    je.sweep(member, RADII[:2], folder="sweep-whole", chunk_size=1)


def write_command_files():
    angle = np.linspace(0, 2, 30)
    np.savetxt("arc.txt", np.column_stack([np.cos(angle), np.sin(angle)]), "%.12f")
    mesh = "--v-max 0.1 --num-u 17 --num-v 9"
    assert not main(f"solve arc.txt {mesh} --wavenumber 5 --pixels 16 --out solve".split())
    assert not main(f"sweep arc.txt {mesh} --out survey".split())
    for export in "shadow.png", "field.png", "solution.csv":
        Path("solve", export).unlink()
    assert not main(f"wave --index 1/{SOUND_SPEED} {WAVE} --out wave".split())
    Path("wave", "wave.png").unlink()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with contextlib.chdir(sys.argv[1]):
        write_library_files()
        write_command_files()
