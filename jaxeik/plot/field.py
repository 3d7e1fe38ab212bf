"""The wave's intensity and phase."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from jaxeik.plot.shadow import UNTRUSTED, frame, nodes
from jaxeik.solution import Solution


def draw_fields(
    solutions: Sequence[Solution], grids: Sequence[tuple[np.ndarray, ...]], k: float
) -> Figure:
    """A row for each solution and its grid (x, y, field)."""
    shapes = [np.clip(np.ptp(y) / np.ptp(x), 0.3, 1.4) for x, y, _ in grids]
    figure = Figure(figsize=(11.5, 4.4 * sum(shapes) + 0.8 * len(grids)), dpi=150)
    figure.set_layout_engine("constrained")
    figure.suptitle(f"The wave at $k$ = {k:.6g}; grey where it is not known", fontsize=12)
    rows = figure.subplots(len(grids), 2, squeeze=False, height_ratios=shapes)
    for pair, solution, (x, y, field) in zip(rows, solutions, grids, strict=True):
        pictures = (
            (r"Intensity $|\psi|^2$", np.abs(field) ** 2, "inferno", (0, None), "#4dd0e1"),
            (r"Phase of $\psi$", np.angle(field), "twilight", (-np.pi, np.pi), "black"),
        )
        for axes, (title, values, colours, limits, line) in zip(pair, pictures, strict=True):
            image = axes.imshow(
                values,
                colours,
                vmin=limits[0],
                vmax=limits[1],
                origin="lower",
                extent=(x[0], x[-1], y[0], y[-1]),
                interpolation_stage="rgba",
            )
            axes.plot(*nodes(solution)[0].T, color=line, lw=0.8)
            axes.set_facecolor(UNTRUSTED)
            frame(axes, np.array([[x[0], y[0]], [x[-1], y[-1]]]), title)
            figure.colorbar(image, cax=axes.inset_axes((1.02, 0, 0.03, 1)))
    return figure
