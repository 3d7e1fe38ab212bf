"""The picture of a calibration: the loss, and the mesh before and after."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxeik.calibration.calibrate import Calibration
from jaxeik.errors import InputError
from jaxeik.plot.shadow import bounds, frame, new_figure, nodes
from jaxeik.solution import Solution

_NUM_LINES = 21, 4  # of constant u and of constant v


def draw_calibration(
    fit: Calibration, before: Solution, after: Solution, reference: np.ndarray, loss_name: str
) -> Figure:
    """`reference` holds the x and y that the method should find, NaN where they are unknown."""
    figure = Figure(figsize=(12, 4.4), dpi=100, layout="constrained")
    losses, *panels = figure.subplots(1, 3)
    calibration(fit, losses).set_ylabel(loss_name)

    # The frame follows the reference, so that an overflow cannot shrink it to a dot.
    target = np.moveaxis(reference, 0, -1)
    box = bounds(np.concatenate([target, nodes(after)]).reshape(-1, 2))
    for axes, solution, title in zip(panels, (before, after), ("Before", "After"), strict=True):
        _draw_mesh(axes, target, "0.65", "reference")
        _draw_mesh(axes, nodes(solution), "C0", solution.method)
        axes.plot(*nodes(after)[0].T, color="black", linewidth=1.1, label="caustic")
        frame(axes, box, title)
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower right", ncols=3, frameon=False)
    return figure


def calibration(fit: Calibration, ax: Axes | None = None) -> Axes:
    """Draw the training and held-out losses of `calibrate` at each step, and mark the best."""
    if not isinstance(fit, Calibration):
        raise InputError(f"expected the result of calibrate, not a {type(fit).__name__}")
    axes = ax or new_figure().add_subplot()
    if len(fit.histories) > 1:
        others = axes.plot(fit.steps, fit.histories.T, color="0.75", linewidth=0.8)
        others[0].set_label("other starts")
    axes.plot(fit.steps, fit.history, color="C0", label="training")
    title, judge = f"From {fit.histories[0, 0]:.3g} to {fit.loss:.3g}", fit.history
    if fit.held_out_history is not None:
        axes.plot(fit.steps, fit.held_out_history, color="C1", label="held out")
        title += f"; held out, {fit.held_out_loss:.3g}"
        judge = np.where(np.isfinite(fit.history), fit.held_out_history, np.inf)
    axes.plot(fit.steps[judge.argmin()], judge.min(), "o", color="C3", label="best")
    losses = np.append(fit.histories, judge)
    if losses[np.isfinite(losses)].max() > 10 * losses.min():
        axes.set_yscale("log")
    else:
        axes.set_ylim(bottom=0)
    axes.set(xlabel="step", ylabel="loss")
    axes.set_title(title, fontsize=10)
    axes.tick_params(labelsize=8)
    axes.legend(frameon=False)
    return axes


def _draw_mesh(axes: Axes, mesh: np.ndarray, colour: str, label: str) -> None:
    columns, rows = (
        np.linspace(0, size - 1, count).round().astype(int)
        for size, count in zip(mesh.shape[1::-1], _NUM_LINES, strict=True)
    )
    axes.plot(*np.moveaxis(mesh[:, columns], -1, 0), color=colour, lw=0.8)[0].set_label(label)
    axes.plot(*mesh[rows].T, color=colour, lw=0.8)
