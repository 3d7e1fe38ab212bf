"""How the gallery draws a field. Importing it turns on float64."""

from pathlib import Path

import jax
import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

jax.config.update("jax_enable_x64", True)

FOLDER = Path(__file__).parents[2] / "docs" / "pictures"


def draw(name, solution, x, y, values, colours="inferno"):
    """Values on the grid of vectors x and y, with the caustic dashed. NaN is drawn as zero."""
    figure = Figure(figsize=(9, 9 * np.ptp(y) / np.ptp(x)), dpi=100)
    axes = figure.add_axes((0, 0, 1, 1))
    top = np.nanmax(np.abs(values))
    signed = np.nanmin(values) < 0
    palette = colormaps[colours].with_extremes(bad=colormaps[colours](0.5 if signed else 0.0))
    extent = x[0], x[-1], y[0], y[-1]
    axes.imshow(values, palette, vmin=-top * signed, vmax=top, origin="lower", extent=extent)
    axes.plot(solution.x[0], solution.y[0], "--", color="black" if signed else "white", lw=0.8)
    axes.set(xlim=extent[:2], ylim=extent[2:])
    axes.set_axis_off()
    figure.savefig(FOLDER / name, pil_kwargs={"quality": 88})
