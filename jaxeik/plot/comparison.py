"""Solutions beside the exact one, with their errors."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from jaxeik.examples import Example
from jaxeik.plot.shadow import CAUSTIC, POINTS, bounds, frame, level_lines, nodes
from jaxeik.solution import Solution


def draw_comparison(example: Example, points: np.ndarray, solutions: dict[str, Solution]) -> Figure:
    u, v = np.linspace(0, float(example.caustic.length), 101), np.linspace(0, example.v_max, 91)
    exact = np.stack(example.exact(u, v), axis=-1)
    meshes = {"the exact solution": (exact, np.ones(exact.shape[:2], bool))}
    for name, solution in solutions.items():
        heading = f"{name}: relative error {example.relative_error(solution):.3f}"
        meshes[heading] = nodes(solution), np.asarray(solution.valid)
    box = bounds(np.concatenate([mesh[valid] for mesh, valid in meshes.values()]))

    figure = Figure(figsize=(4.4 * len(meshes), 6.2), dpi=130, layout="constrained")
    top, bottom = figure.subplots(2, len(meshes), height_ratios=(3, 2))
    for axes, (heading, (mesh, valid)) in zip(top, meshes.items(), strict=True):
        level_lines(axes, mesh, valid)
        axes.plot(*mesh[0].T, color=CAUSTIC, lw=1.1)
        axes.plot(*points.T, "o", color=POINTS, ms=3.5, mew=0)
        frame(axes, box, heading[0].upper() + heading[1:])
    for axes, (name, solution) in zip(bottom[1:], solutions.items(), strict=True):
        truth = np.stack(example.exact(solution.u, solution.v), axis=-1)
        miss = np.linalg.norm(nodes(solution) - truth, axis=-1)
        image = axes.pcolormesh(solution.u, solution.v, miss, norm=LogNorm(1e-3, 1), cmap="magma_r")
        axes.set(xlabel="$u$", ylabel="$v$")
        axes.set_title("Distance from the exact node", fontsize=10)
        for style, label, error in ("-", "true", miss), ("--", "estimated", solution.error):
            colour = f"C{list(solutions).index(name)}"
            rms = np.sqrt(np.mean(np.asarray(error) ** 2, axis=1))
            bottom[0].semilogy(solution.v, rms, style, color=colour, label=f"{name}, {label}")
    figure.colorbar(image, ax=bottom[-1])
    bottom[0].set_xlabel("$v$")
    bottom[0].set_title("RMS error of each row", fontsize=10)
    low, high = bottom[0].get_ylim()
    bottom[0].set_ylim(low, high * (high / low) ** 0.5)  # room for the legend
    bottom[0].legend(fontsize=8, frameon=False, loc="upper left")
    return figure
