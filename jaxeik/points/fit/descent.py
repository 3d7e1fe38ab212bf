"""Fit one family to the points: Gauss-Newton steps, with the prior chosen anew at each."""

from dataclasses import replace

import numpy as np

from jaxeik.points.fit import series
from jaxeik.points.fit.evidence import ROUNDING, Posterior, Problem
from jaxeik.points.fit.models import Data, Fit, Indexed, Shape

COUNTS = (16, 32, 64, 128)  # the lengths of series tried in turn
_MAX_STEPS = 25


def is_cramped(posterior: Posterior) -> bool:
    """Whether the data would use a longer series."""
    count = len(posterior.problem.degrees)
    return count < COUNTS[-1] - 2 and posterior.saturation() > 0.01


def fit_series(data: Data, target: np.ndarray, amplitude: float) -> tuple[Problem, Posterior]:
    """Fit the columns of `target` as series in the points' rank."""
    near = None
    for count in COUNTS:
        degrees = series.degrees(count + 1, data.closed)
        free = 1 if data.closed else 2
        matrix = series.basis(data.order, count + 1, data.closed)
        rows = Problem(matrix, target, degrees[free:], data.stated_noise, amplitude)
        posterior = Posterior(data.problem(rows), near, span=2)
        near = posterior.reach
        if not is_cramped(posterior):
            break
    return rows, posterior


def fit_indexed(data: Data) -> Fit:
    rows, posterior = fit_series(data, np.column_stack([data.z.real, data.z.imag]), 0.3)
    model = Indexed(data.closed)
    return Fit(model, posterior.coefficients, data.order, rows, posterior, posterior.evidence)


def fit_shape(
    model: Shape, parameters: np.ndarray, feet: np.ndarray, data: Data, near: int | None = None
) -> Fit:
    """Descend from these parameters to the most probable curve."""
    weight = np.append(data.weight * data.keep, np.ones(3 if data.closed else 2))
    terms = model.terms(len(parameters))[2 if data.closed else 0 :]
    degrees = series.degrees(model.grid.size, data.closed)[terms]
    for step in range(_MAX_STEPS):
        table, feet = model.residual(parameters, feet, data, linearise=True)
        matrix, distance = table[:, 1:], table[:, :1]
        rows = Problem(matrix, distance + matrix @ parameters, degrees, data.stated_noise)
        misfit = np.sum((weight * distance[:, 0]) ** 2)
        # The linear model is not to be believed far below the present misfit.
        scatter = np.sqrt(np.mean(distance[weight > 0] ** 2))
        least = scatter * np.clip(np.sqrt(scatter), 0.01, 0.2)
        posterior = Posterior(data.problem(rows), near, least_noise=least)
        settled = posterior.reach == near and posterior.noise > least
        near = posterior.reach
        promised = np.sum(posterior.residual() ** 2) + posterior.penalty(posterior.coefficients)
        objective = misfit + posterior.penalty(parameters)
        shortfall = (objective - promised) / posterior.noise**2
        if shortfall < (0.02 if settled else 1e-6) or scatter < ROUNDING or step == _MAX_STEPS - 1:
            break
        better = _line_search(model, parameters, feet, data, rows, posterior, weight, objective)
        if better is None:
            break
        parameters, feet = better
    # Evidence that the descent did not reach is not credited.
    size = np.count_nonzero(weight)
    unreached = size / 2 * np.log1p(max(shortfall, 0) / size)
    return Fit(model, parameters, feet, rows, posterior, posterior.evidence - unreached)


def _line_search(
    model: Shape,
    parameters: np.ndarray,
    feet: np.ndarray,
    data: Data,
    rows: Problem,
    posterior: Posterior,
    weight: np.ndarray,
    objective: float,
) -> tuple[np.ndarray, np.ndarray] | None:
    """A step that lowers the objective. One that fails is first bent back along the valley."""
    for fraction in (1.0, 0.4, 0.1, 0.02):
        trial, moved = parameters + fraction * (posterior.coefficients - parameters), feet
        if np.abs(trial[2:] - parameters[2:]).sum() > 8:
            continue
        wanted = rows.target - rows.matrix @ trial
        for _ in range(2):
            distance, moved = model.residual(trial, moved, data)
            if np.sum((weight * distance[:, 0]) ** 2) + posterior.penalty(trial) < objective:
                return trial, moved
            correction = posterior.solve(
                data.problem(replace(rows, target=distance - wanted)).target
            )
            if not np.abs(correction).sum() < 4:
                break
            trial = trial + correction
    return None
