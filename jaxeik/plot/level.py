"""The level of a source's whole wave, with its caustics and its doubtful parts."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxeik.plot.shadow import UNTRUSTED

_RANGE = 60  # dB below the brightest that are shown
_BRIGHTEST = 99.7  # percentile; the source itself would otherwise set the scale
_MAX_STRETCH = 4  # a longer, thinner picture, such as an ocean's, is not drawn to scale
_LONGEST_LINK = 0.04  # of the picture; neighbouring rays further apart touch different caustics
_CAUSTIC, _HATCH = "#4dd0e1", "white"


def draw_level(
    x: np.ndarray,
    y: np.ndarray,
    level: np.ndarray,
    doubtful: np.ndarray,
    caustics: np.ndarray,
    title: str,
    sound: bool,
) -> Figure:
    """`level[j, i]` in dB at (x[i], y[j]). For sound it is shown as a loss, with depth downward."""
    spans = np.array([np.ptp(x), np.ptp(y)])
    to_scale = spans.max() <= _MAX_STRETCH * spans.min()
    height = np.clip(7.5 * spans[1] / spans[0], 2.5, 7) if to_scale else 4
    figure = Figure(figsize=(9.5, height + 1.3), dpi=150, layout="compressed")
    axes = figure.add_subplot(facecolor=UNTRUSTED, title=title)
    if sound and y[-1] <= 0:  # heights
        y, caustics = -y, caustics * [1, -1]
    known = level[np.isfinite(level)]
    top = 5 * np.ceil(np.percentile(known, _BRIGHTEST) / 5) if known.size else 0
    sign = -1 if sound else 1
    half_x, half_y = (x[1] - x[0]) / 2, (y[1] - y[0]) / 2
    image = axes.imshow(
        sign * np.maximum(level, top - 2 * _RANGE),
        "inferno_r" if sound else "inferno",
        origin="lower",
        extent=(x[0] - half_x, x[-1] + half_x, y[0] - half_y, y[-1] + half_y),
        aspect="equal" if to_scale else "auto",
    )
    image.set_clim(*sorted([sign * top, sign * (top - _RANGE)]))
    label = "transmission loss (dB)" if sound else r"level, $20 \log_{10} |\psi|$ (dB)"
    figure.colorbar(image, label=label).ax.yaxis.set_inverted(sound)

    handles: list = []
    for line in caustics:
        leaps = np.flatnonzero(np.hypot(*(np.diff(line, axis=0) / spans).T) > _LONGEST_LINK)
        axes.plot(*np.insert(line, leaps + 1, np.nan, axis=0).T, color=_CAUSTIC, lw=0.7)
        handles = [Line2D([], [], color=_CAUSTIC, label="caustics")]
    if doubtful.any():
        marks = axes.contourf(x, y, doubtful.astype(float), [0.5, 2], colors="none", hatches=["//"])
        marks.set(edgecolor=(_HATCH, 0.6), linewidth=0, hatch_linewidth=0.5)
        handles.append(Patch(facecolor="0.3", edgecolor=_HATCH, hatch="////", label="doubtful"))
    if handles:
        figure.legend(handles=handles, loc="outside lower center", ncols=2, frameon=False)
    axes.set(xlim=(x[0], x[-1]), ylim=sorted([y[0], y[-1]], reverse=sound))
    axes.set(xlabel="range" if sound else "$x$", ylabel="depth" if sound else "$y$")
    return figure
