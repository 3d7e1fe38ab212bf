"""The fit of a caustic to points in plain JAX, for use under jit, vmap and grad.

A fixed number of Gauss-Newton steps lower the points' normal distances from a convex curve of
`arc_model`, under a prior that its series decays geometrically. Each step finds the points' feet on
the curve anew, weighs outliers down, and takes the noise and the prior from the data.
"""

import functools
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxeik._jax import RealMatrix, at_least, confine, epsilon, matmul, real
from jaxeik.points.arc_model import NUM_FREE, POWER, Model
from jaxeik.points.ridge import Ridge, ridge

NUM_DRAWS = 12
_STEPS = 16
_DECAYS = np.array([0.5, 0.7, 1.0, 1.4, 2.0, 2.8])  # The degrees over which the prior falls by e.
_MOST_FOLDS = 20  # So that its precision is finite in float32.
_ROUGHNESS = 0.8  # The log odds against each longer one: ripples put false foci in a shadow.
_LONGEST_STEP = 1.0  # In the root sum of squares of the angles and logarithms.
_LONGEST_SLIDE = 0.2  # Of a foot's t, lest it jump to another branch.
_OUTLYING = 4.5  # A point this many standard deviations off has half its weight.
_LEAST_OUTLIER = 1e-4  # A smaller miss is the model's fault.
_CHORDS = 6  # The first sketch is of chords that span this fraction of the points.
_FLATTEST = 0.1  # Of its mean: the least curvature of that sketch.


class Data(NamedTuple):
    """Points of unit spread. The first `num_used` count, and the rest only fill the array."""

    z: Complex[Array, " points"]
    num_used: Int[Array, ""]
    noise: Float[Array, ""]  # As stated, or 0.

    @property
    def used(self) -> Bool[Array, " points"]:
        return jnp.arange(len(self.z)) < self.num_used


class Trial(NamedTuple):
    """A curve, and what it makes of the points."""

    parameters: Float[Array, " parameters"]
    feet: Float[Array, " points"]  # The t nearest to each point.
    weights: Float[Array, " points"]  # From 1 down to 0, for an outlier.
    bend: Float[Array, " nodes"]  # It is taken along the curve of the step before.
    turning: Float[Array, ""]
    num_resolved: Float[Array, ""]


class Linearised(NamedTuple):
    """The regression about a trial. Its rows are divided by the noise."""

    matrix: Float[Array, "rows parameters"]
    misfit: Float[Array, " rows"]
    offsets: Complex[Array, " points"]  # From the curve: along it and across it.
    noise: Float[Array, ""]
    precision: Float[Array, " parameters"]
    posterior: Ridge


def descend(model: Model, data: Data, slope: Any) -> tuple[Trial, Linearised]:
    """The best curve. `slope(z)` is grad log n as a complex number, or None if n is uniform."""

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(trial: Trial, change: jax.Array) -> tuple[Trial, jax.Array, Linearised]:
        trial = trial._replace(parameters=trial.parameters + change)
        trial, linear = _linearise(model, data, _follow(model, data, trial, slope))
        change = linear.posterior.step
        return trial, change * lax.rsqrt(1 + jnp.sum(change[2:] ** 2) / _LONGEST_STEP**2), linear

    first = _sketch(model, data, slope)
    start = first, jnp.zeros_like(first.parameters)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, *start)[2])
    trial, _, linear = lax.fori_loop(0, _STEPS, lambda _, now: step(*now[:2]), (*start, blank))
    return trial, linear


def _sketch(model: Model, data: Data, slope: Any) -> Trial:
    """A first curve, from the angles of long chords."""
    rank, count, used = jnp.arange(len(data.z)), data.num_used, data.used

    def at(shift: Any) -> jax.Array:
        return (rank + shift) % count if model.closed else jnp.clip(rank + shift, 0, count - 1)

    # A running median takes out spikes. An arc's rows are reflected at its ends.
    window = rank[:, None] + np.arange(-2, 3)[None]
    window = window % count if model.closed else count - 1 - abs(count - 1 - abs(window))
    near = data.z[jnp.clip(window, 0, count - 1)]
    calm = lax.complex(*(jnp.sort(part, axis=1)[:, 2] for part in (near.real, near.imag)))
    half = jnp.maximum(count // (2 * _CHORDS), 1)
    z = jnp.where(half > 1, calm, data.z)
    chord = z[at(half)] - z[at(-half)] + epsilon()
    tangent = chord / jnp.abs(chord)
    turns = jnp.angle(tangent[at(1)] * tangent.conj()) * used
    steps = (z[at(1)] - z) * (tangent + tangent[at(1)]).conj() / 2
    steps = steps.real * used
    bend = 0 * steps if slope is None else (tangent.conj() * slope(z)).imag

    def around(values: jax.Array) -> jax.Array:
        """The sum over the steps that the chord at each point spans."""
        sums = jnp.append(0, jnp.cumsum(values))
        laps = ((rank + half) // count - (rank - half) // count) * model.closed
        return sums[at(half)] - sums[at(-half)] + real(laps) * sums[-1]

    length, excess = steps.sum(), turns - bend * steps
    mean = excess.sum() / length
    curvature = around(excess) / at_least(around(steps), length / real(count) / 10)
    size = at_least(curvature / mean, _FLATTEST)
    knots = jnp.cumsum(size**POWER * steps)
    feet = confine(2 * jnp.append(0, knots[:-1]) / knots[-1] - 1, -1, 1)

    terms = len(model.degrees)
    basis, zero = model.basis(feet)[:, : 1 + terms], jnp.zeros(1 + terms, feet.dtype)
    # The sketch's logarithms are good to about 1, and hold little past the first few degrees.
    precision = real(np.append(0, np.exp(2 * (model.degrees - 2) / _DECAYS[2])))
    g = ridge(basis * used[:, None], -jnp.log(size) * used, zero, precision).step[1:]
    grid, turning = model.grid, turns.sum()
    turning = 2 * np.pi * jnp.round(turning / (2 * np.pi)) if model.closed else turning
    flat = jnp.zeros(len(grid.nodes), feet.dtype)
    rates = jnp.exp((POWER - 1) * matmul(real(grid.to_values[:, 1 : 1 + terms]), g))
    whole = matmul(real(grid.running[-1] - grid.running[0]), rates) if not model.closed else 1
    parameters = jnp.concatenate([real([0, 0, 0, 0]), (turning / whole)[None], g])

    # The curve is shifted, turned and scaled on to the points.
    curve = RealMatrix(model.basis(feet)) @ model.curve(parameters, flat, turning)[0]
    middle, target = (jnp.sum(a * used) / real(count) for a in (curve, z))
    factor = jnp.vdot((curve - middle) * used, z - target) / jnp.sum(
        abs(curve - middle) ** 2 * used
    )
    shift = target - factor * middle
    placed = jnp.stack([shift.real, shift.imag, jnp.angle(factor), jnp.log(jnp.abs(factor))])
    parameters = parameters.at[:4].set(placed)
    if slope is not None:  # The rays take their share of the turning.
        flat = _bend(model, model.curve(parameters, flat, turning)[0], slope)
        parameters = parameters.at[4].set(excess.sum() / whole)
    return Trial(parameters, feet, real(used), flat, turning, real(NUM_FREE))


def _bend(model: Model, z: jax.Array, slope: Any) -> Float[Array, " nodes"]:
    point, velocity = model.jet(z, real(model.grid.to_values))
    return (velocity.conj() * slope(point)).imag / jnp.abs(velocity)


def _follow(model: Model, data: Data, trial: Trial, slope: Any) -> Trial:
    """The trial with the medium and the feet taken along its own curve."""
    z = model.curve(trial.parameters, trial.bend, trial.turning)[0]
    if slope is not None:
        trial = trial._replace(bend=_bend(model, z, slope))
        z = model.curve(trial.parameters, trial.bend, trial.turning)[0]

    def slide(feet: jax.Array, _: None) -> tuple[jax.Array, None]:
        point, velocity = model.jet(z, model.basis(feet))
        feet += confine(((data.z - point) / velocity).real, -_LONGEST_SLIDE, _LONGEST_SLIDE)
        return feet if model.closed else confine(feet, -1, 1), None

    feet = lax.scan(slide, trial.feet, length=2)[0]
    return trial._replace(feet=feet.at[_ends(model, trial)].set(real([-1, 1][: 2 - model.closed])))


def _ends(model: Model, trial: Trial) -> Int[Array, " ends"]:
    """The curve runs from the first point that is no outlier, and an arc runs to the last."""
    kept = trial.weights > 0.5
    return jnp.stack([kept.argmax(), len(kept) - 1 - kept[::-1].argmax()][: 2 - model.closed])


def _rows(weights: jax.Array, ends: jax.Array, offsets: jax.Array, gap: jax.Array) -> jax.Array:
    """The distances across the curve, those along it at its ends, and a closed curve's gap."""
    closing = jnp.stack([gap.real, gap.imag])[: 2 * (len(ends) == 1)]
    across = offsets.imag * jnp.sqrt(weights + epsilon() ** 2)
    return jnp.concatenate([across, offsets.real[ends], closing])


def _linearise(model: Model, data: Data, trial: Trial) -> tuple[Trial, Linearised]:
    basis = model.basis(trial.feet)
    shape = functools.partial(model.curve, bend=trial.bend, turning=trial.turning)
    (z, gap), change = jax.linearize(shape, trial.parameters)
    point, velocity = model.jet(z, basis)
    unturn = velocity.conj() / jnp.abs(velocity)
    offsets = (data.z - point) * unturn

    # The median distance is a measure of the noise that outliers do not move.
    distance = jnp.abs(offsets.imag)
    spare = at_least(real(data.num_used) - trial.num_resolved + 2 - model.closed, 1)
    median = jnp.sort(jnp.where(data.used, distance, np.inf))[data.num_used // 2]
    scale = median / NormalDist().inv_cdf(0.75) * jnp.sqrt(real(data.num_used) / spare)
    weights = data.used / (1 + (distance / (_OUTLYING * scale + _LEAST_OUTLIER)) ** 6)
    rows = functools.partial(_rows, weights, _ends(model, trial))

    def column(unit: jax.Array) -> jax.Array:
        z, gap = change(unit)
        return rows((RealMatrix(basis) @ z) * unturn, gap)

    misfit = rows(offsets, -gap)
    matrix = jax.vmap(column, out_axes=1)(jnp.eye(len(trial.parameters), dtype=misfit.dtype))
    scatter = jnp.sum(misfit**2) / at_least(spare - jnp.sum(data.used - weights), 1)
    noise = jnp.sqrt(at_least(scatter, data.noise**2) + (100 * epsilon()) ** 2)
    matrix, misfit = matrix / noise, misfit / noise

    precision = _prior(model, matrix, misfit, trial.parameters)
    posterior = ridge(matrix, misfit, trial.parameters, precision)
    trial = trial._replace(weights=weights, num_resolved=posterior.num_resolved)
    return trial, Linearised(matrix, misfit, offsets, noise, precision, posterior)


def _prior(model: Model, matrix: Any, misfit: Any, parameters: Any) -> Float[Array, " parameters"]:
    """The prior's precisions, for the mean of the decays under their evidence."""
    # A closed curve does not use m, so a prior holds it in place.
    has_prior = real(np.append([0, 0, 0, 0, model.closed], np.ones(len(model.degrees))))
    folds = np.minimum(np.maximum(model.degrees - 2, 0)[None] / _DECAYS[:, None], _MOST_FOLDS)
    logs = real(np.pad(2 * folds, ((0, 0), (NUM_FREE, 0))))
    precisions = has_prior[None] * jnp.exp(logs)
    evidence = jax.vmap(functools.partial(ridge, matrix, misfit, parameters))(precisions).evidence
    odds = jax.nn.softmax(evidence - real(_ROUGHNESS * np.arange(len(_DECAYS))))
    return has_prior * jnp.exp(matmul(odds, logs))


def draws(model: Model, data: Data, trial: Trial, linear: Linearised, spread: Any) -> jax.Array:
    """The series of curves from the posterior, with a noise that is `spread` times the fit's."""
    count, covariance = len(data.z), linear.posterior.covariance
    # The points' own numbers come last, so that a curve's draws do not depend on its padding.
    size = len(trial.parameters) + len(linear.misfit)
    normal = np.random.default_rng(0).standard_normal((size, NUM_DRAWS))
    normal /= normal.std(axis=1, keepdims=True)
    of_prior, of_rows = jnp.split(real(normal), [len(trial.parameters)])
    pull = matmul(linear.matrix.T, jnp.roll(of_rows, count, axis=0)) * spread
    steps = matmul(covariance, pull + jnp.sqrt(linear.precision)[:, None] * of_prior)

    def curve(step: jax.Array) -> jax.Array:
        """The posterior is linearised, so a draw is corrected to the distances it promised."""
        drawn = _follow(model, data, trial._replace(parameters=trial.parameters + step), None)
        z, gap = model.curve(drawn.parameters, drawn.bend, drawn.turning)
        point, velocity = model.jet(z, model.basis(drawn.feet))
        offsets = (data.z - point) * velocity.conj() / jnp.abs(velocity)
        found = _rows(trial.weights, _ends(model, trial), offsets, -gap) / linear.noise
        excess = found - (linear.misfit - matmul(linear.matrix, step))
        corrected = drawn.parameters + matmul(covariance, matmul(linear.matrix.T, excess))
        return model.curve(corrected, drawn.bend, drawn.turning)[0]

    return jax.vmap(curve, in_axes=1)(steps)
