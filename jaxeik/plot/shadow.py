"""The picture of a solution: the caustic, the level lines of u and v, and v over the plane."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxeik.caustic.caustic import Caustic
from jaxeik.solution import Solution

CAUSTIC, U_LINES, V_LINES, UNTRUSTED = "#111111", "#2166ac", "#d6604d", "#c8c8c8"

_MAX_POINTS = 3000
_MAX_BANDS = 45
_COLUMNS = 400


def draw_shadow(
    caustics: Sequence[Caustic],
    solutions: Sequence[Solution],
    points: np.ndarray | None,
    title: str,
) -> Figure:
    meshes, masks = zip(*map(_refined, caustics, solutions), strict=True)
    curves = [mesh[0] for mesh in meshes]
    shown = [*curves, *(mesh[mask] for mesh, mask in zip(meshes, masks, strict=True))]
    box = bounds(np.concatenate(shown if points is None else [*shown, points]))
    figure, panels, bar = _layout(box)
    figure.suptitle(title, fontsize=12, parse_math=False, y=1 - 0.1 / figure.get_figheight())

    handles = [Line2D([], [], color=CAUSTIC, label="caustic" if points is None else "fit")]
    if points is not None:
        few = points[:: -(-len(points) // _MAX_POINTS)]
        size = 3.5 if len(few) < 150 else 2
        handles += panels[0].plot(*few.T, "o", color="#e08214", ms=size, mew=0, label="points")
    lines = 50 if len(solutions) == 1 else 20
    for mesh, mask in zip(meshes, masks, strict=True):
        level_lines(panels[1], mesh, mask, lines)
    handles += [Line2D([], [], color=U_LINES, label="$u$ constant")]
    handles += [Line2D([], [], color=V_LINES, label="$v$ constant")]
    if not all(mask.all() for mask in masks):
        handles += [Line2D([], [], color=UNTRUSTED, label="not trusted")]
    bands = _depth_bands(meshes, masks, [np.asarray(solution.v) for solution in solutions])
    panels[2].add_collection(bands, autolim=False)
    figure.colorbar(bands, cax=bar, label="$v$")
    titles = "The caustic", "Level lines of $u$ and $v$", "$v$ in the trusted region"
    for axes, heading in zip(panels, titles, strict=True):
        axes.add_collection(LineCollection(curves, colors=CAUSTIC, lw=1.1, zorder=3), autolim=False)
        frame(axes, box, heading)
    figure.legend(handles=handles, loc="lower center", ncols=len(handles), frameon=False)
    return figure


def nodes(solution: Solution) -> np.ndarray:
    """Shape (num_v, num_u, 2)."""
    return np.stack([solution.x, solution.y], axis=-1)


def _refined(caustic: Caustic, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """The mesh and `valid` on more columns, so that level lines round a sharp nose smoothly."""
    u, valid = np.asarray(solution.u), np.asarray(solution.valid)
    step = max(1, _COLUMNS // (len(u) - 1))
    place = np.arange((len(u) - 1) * step + 1) / step
    x, y = map(np.asarray, caustic.point(place * u[1]))
    tangent = np.exp(1j * np.angle(np.gradient(x + 1j * y)))
    z = np.asarray(solution.x) + 1j * np.asarray(solution.y)
    offset = (z - z[0]) / tangent[::step]
    left, right, share = np.floor(place).astype(int), np.ceil(place).astype(int), place % 1
    z = x + 1j * y + tangent * ((1 - share) * offset[:, left] + share * offset[:, right])
    return np.stack([z.real, z.imag], axis=-1), valid[:, left] & valid[:, right]


def bounds(points: np.ndarray) -> np.ndarray:
    """The rows (least, greatest) of a box round the points, with a margin."""
    least, most = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    longest = np.max(most - least)
    margin = np.maximum(0.04 * longest, (longest / 6 - (most - least)) / 2)
    return np.stack([least - margin, most + margin])


def frame(axes: Axes, box: np.ndarray, title: str) -> None:
    axes.set(xlim=box[:, 0], ylim=box[:, 1], aspect="equal")
    axes.set_title(title, fontsize=10, y=1)
    axes.tick_params(labelsize=8)
    axes.locator_params(nbins=5)
    axes.set_xlabel("$x$", labelpad=1)
    axes.set_ylabel("$y$", labelpad=1)


def level_lines(axes: Axes, mesh: np.ndarray, valid: np.ndarray, count: int = 50) -> None:
    """About `count` lines of constant u and six of constant v, grey where not valid."""
    rows, columns = _spread(len(mesh), 6)[1:], _spread(mesh.shape[1], count)
    trusted = np.where(valid[..., None], mesh, np.nan)
    layers = [(trusted[:, columns].swapaxes(0, 1), U_LINES), (trusted[rows], V_LINES)]
    if not valid.all():
        reach = 3 * np.nanmax(np.abs(trusted - mesh[:1, :1]))
        sane = np.where(np.abs(mesh - mesh[:1, :1]) <= reach, mesh, np.nan)
        layers = [(sane[:, columns].swapaxes(0, 1), UNTRUSTED), (sane[rows], UNTRUSTED), *layers]
    for lines, colour in layers:
        axes.add_collection(LineCollection(list(lines), colors=colour, lw=0.6), autolim=False)


def _spread(size: int, count: int) -> np.ndarray:
    """Evenly spaced indices, first and last included, about `count` steps in all."""
    return np.append(np.arange(0, size - 1, max(1, (size - 1) // count)), size - 1)


def _depth_bands(
    meshes: Sequence[np.ndarray], masks: Sequence[np.ndarray], depths: Sequence[np.ndarray]
) -> PolyCollection:
    bands: list[tuple[float, np.ndarray]] = []
    for mesh, valid, v in zip(meshes, masks, depths, strict=True):
        rows = _spread(len(v), _MAX_BANDS)
        for upper, lower in zip(rows[:-1], rows[1:], strict=True):
            edges = np.flatnonzero(np.diff(valid[lower], prepend=False, append=False))
            for start, stop in edges.reshape(-1, 2):
                outline = np.concatenate([mesh[upper, start:stop], mesh[lower, start:stop][::-1]])
                bands.append(((v[upper] + v[lower]) / 2, outline))
    bands.sort(key=lambda band: -band[0])  # the least damped sheet ends up on top
    collection = PolyCollection([band[1] for band in bands], cmap="viridis_r", lw=0.3)
    collection.set(array=np.array([band[0] for band in bands]), edgecolor="face")
    collection.set_clim(0, bands[0][0] if bands else 1)
    return collection


def _layout(box: np.ndarray) -> tuple[Figure, list[Axes], Any]:
    """Three panels, stacked for a wide shadow. Placed by hand: a layout engine draws twice."""
    across, up = box[1] - box[0]
    stacked = across > 1.8 * up
    scale = 7.5 / across if stacked else min(3.6 / across, 5.5 / up)
    width, height = scale * across, scale * up
    corners = [
        (0.85, 0.85 + (2 - n) * (height + 0.75)) if stacked else (0.85 + n * (width + 0.8), 0.85)
        for n in range(3)
    ]
    size = np.array([corners[2][0] + width + 1.1, corners[0][1] + height + 0.75])
    figure = Figure(figsize=tuple(size), dpi=150)
    boxes = [(*corner, width, height) for corner in corners]
    boxes.append((corners[2][0] + width + 0.12, corners[2][1], 0.13, height))
    *panels, bar = (figure.add_axes(tuple(np.divide(place, np.tile(size, 2)))) for place in boxes)
    bar.tick_params(labelsize=8)
    return figure, panels, bar
