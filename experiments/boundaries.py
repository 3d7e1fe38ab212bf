"""`Family.field` among boundaries, beside Bellhop and a parabolic equation.

The peers are not dependencies. Install `pelagic` (Bellhop; GPL) and `pyram` in an environment of
their own, and name its Python, which runs this file again for them:

    python experiments/boundaries.py PEERS/bin/python

Prints the oceans' tables of docs/boundaries.md. Times are CPU seconds of a warm call.
"""

import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

SLOPE = np.array([[0, 200], [4000, 100.0]])  # Range and depth, in metres.
SLOPE_HZ, SLOPE_SOURCE = 300.0, 50.0


def timed(function):
    start = time.process_time()
    result = np.asarray(function())
    return result, time.process_time() - start


def bellhop(folder, case, beam):
    """With its own count of beams. The taper is a beam pattern. Its time goes as exp(i omega t)."""
    import pelagic

    half, table = np.degrees(case["half"]), case["table"]
    angles = np.linspace(-half, half, 601)
    level = -20 / np.log(10) * (np.radians(angles) / (case["taper"] or np.inf)) ** 8
    pattern = [(-180, level[0]), *zip(angles, level, strict=True), (180, level[0])]
    (folder / "a.sbp").write_text(
        "\n".join([str(len(pattern)), *(f"{a} {b}" for a, b in pattern), ""])
    )
    depth, (speed, density, loss) = table[-1, 0], case["bottom"] or (table[-1, 1], 1, 0)
    x, y = case["ranges"] / 1e3, case["depths"]
    lines = [
        "'a'",
        case["frequency"],
        1,
        "'SVW'",
        f"0 0 {depth}",
        *(f"{z} {c} /" for z, c in table),
    ]
    lines += ["'A' 0", f"{depth} {speed} 0 {density} {loss} /", 1, f"{case['source']} /"]
    lines += [len(y), f"{y[0]} {y[-1]} /", len(x), f"{x[0]} {x[-1]} /", f"'C{beam}*'", 0]
    lines += [f"{-min(half, 89)} {min(half, 89)} /", f"0 {1.1 * depth} {1.01 * x[-1]}"]
    (folder / "a.env").write_text("\n".join([*map(str, lines), ""]))
    loaded = pelagic.bellhop.load(str(folder / "a.env"))
    return timed(lambda: -np.conj(loaded.run().field.pressure[0]) / (4 * np.pi))


def parabolic():
    """Up the slope: the ranges, the depths and the loss in dB."""
    from pyram.PyRAM import PyRAM

    def column(*values):
        return np.array(values, float)[:, None]

    water = np.array([0, 200.0]), np.zeros(1), column(1500, 1500)
    # The loss grows far down in the seabed, so that the grid's end reflects nothing.
    seabed = np.array([0, 200, 300.0]), np.zeros(1), column(1700, 1700, 1700), column(1.5, 1.5, 1.5)
    steps = {"dr": 1.0, "dz": 0.025, "ndr": 40, "ndz": 80, "rmax": 4000.0, "np": 8}
    given = *water, *seabed, column(0.5, 0.5, 10), SLOPE
    run = PyRAM(SLOPE_HZ, SLOPE_SOURCE, SLOPE_SOURCE, *given, **steps).run()
    return run["Ranges"], run["Depths"], run["TL Grid"]


def peers(folder):
    cases = pickle.loads((folder / "cases").read_bytes())
    runs = {name: [bellhop(folder, case, beam) for beam in "GB"] for name, case in cases.items()}
    (folder / "runs").write_bytes(pickle.dumps((runs, parabolic())))


def described(ocean):
    nodes = np.linspace(0, ocean.depth, 201 if np.ptp(ocean.speed(ocean.depths)) else 2)
    table, half = np.c_[nodes, ocean.speed(nodes)], float(ocean.family()._fan.interval[1])
    return ocean._asdict() | {"speed": None, "table": table, "half": half}


def main(python):
    import jax
    from timing import heading, machine, row

    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    import ducts
    import guides
    import waves

    import jaxeik as je

    jax.config.update("jax_enable_x64", True)
    image = guides.OCEANS["Munk"]._replace(
        ranges=np.linspace(200, 1e5, 500), depths=np.linspace(10, 4990, 500)
    )
    with tempfile.TemporaryDirectory() as name:
        cases = {key: described(ocean) for key, ocean in (guides.OCEANS | {"image": image}).items()}
        (Path(name) / "cases").write_bytes(pickle.dumps(cases))
        subprocess.run([python, __file__, "--peers", name], check=True)
        runs, (ranges, depths, loss) = pickle.loads((Path(name) / "runs").read_bytes())

    def warm(family, x, y, k):
        family.field(x[None], y[:, None], k).block_until_ready()
        return timed(lambda: family.field(x[None], y[:, None], k))[1]

    print(machine())
    heading("Ocean", "jaxeik", "Covered", "Estimate over error", "Bellhop, hat", "Gaussian")
    for key, ocean in guides.OCEANS.items():
        exact = ocean.exact()
        found = ocean.family().field(
            ocean.ranges[None], ocean.depths[:, None], ocean.k, return_error=True
        )
        error, covered, ratio = ducts.judged(*found, exact)
        theirs = (f"{waves.relative_error(psi, exact):.3f}" for psi, _ in runs[key])
        row(key, f"{error:.3f}", f"{covered:.1%}", f"{ratio:.1f}", *theirs)

    seconds = warm(image.family(), image.ranges, image.depths, image.k)
    theirs = runs["image"][1][1]
    print(f"Munk on 500 x 500 points: {seconds:.2f} s; Bellhop's Gaussian run: {theirs:.2f} s")

    seabed = je.Boundary.from_points(*SLOPE.T, je.Material(1 / 1700, 1.5, 0.5))
    walls = [je.Boundary.horizontal(0.0), seabed]
    slope = je.rays.Family.from_point(
        0, SLOPE_SOURCE, 3.5, 1 / 1500, (-1.2, 1.2), axisymmetric=True, boundaries=walls
    )
    far = ranges >= 500
    psi = np.asarray(slope.field(ranges[None, far], depths[:, None], 2 * np.pi * SLOPE_HZ))
    gap = np.abs(waves.decibels(4 * np.pi * psi) + loss[:, far])
    print(f"up a slope, against pyram: a median of {np.nanmedian(gap):.2f} dB")

    # Rays of 35 to 45 degrees in an ideal guide bounce about once in each unit of time.
    walls, times = [je.Boundary.horizontal(0.0), je.Boundary.horizontal(0.64, "hard")], []
    for reach in 30, 300:
        guide = je.rays.Family.from_point(0, 0.3, reach, angles=(0.6, 0.8), boundaries=walls)
        times.append(warm(guide, np.linspace(1, 0.7 * reach, 100), np.linspace(0, 0.64, 50), 40))
    print(f"ten times the bounces: {times[1] / times[0]:.1f} times the time")


if __name__ == "__main__":
    if sys.argv[1] == "--peers":
        peers(Path(sys.argv[2]))
    else:
        main(sys.argv[1])
