"""From a ladder's marches to one answer: on the whole caustic, or on overlapping windows of it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeik._jax import einsum, epsilon, matmul, real
from jaxeik.methods import chart
from jaxeik.methods.angle_equations import Equations
from jaxeik.methods.base import Problem
from jaxeik.methods.ladder import Ladder, choose, limited_by_steps, pick
from jaxeik.numerics.spectral import Basis, low_pass

_HOPELESS = 0.05  # an error past which a node counts no further in ranking two answers
_UNSOUND = 3.0  # the error where the march has left the range of its equations
_GROUP = 7  # windows marched at once
_WIDTHS = (1.0, 0.75, 0.5, 0.3)  # of the windows, and then ever smaller


class Answer(NamedTuple):
    """On the chart's rows. `local` and `error` are at the mesh's columns."""

    local: jax.Array
    error: jax.Array
    chart: jax.Array
    degree: jax.Array
    shortfall: jax.Array  # one number that ranks answers: the RMS error, capped node by node
    enough: jax.Array  # the shortfall below which a finer ladder is not worth its cost


def climb(
    problem: Problem, ladder: Ladder, columns: Basis, degree: Any = None, recompute: bool = False
) -> Answer:
    """March a ladder and keep its best rung, or the given degree. The chart is on `columns`."""
    rates = _rates(problem, ladder, (0.0, 1.0), degree, recompute)
    values, error = _integrate(rates.velocity, rates.error)
    weights = ladder.basis.interpolation(problem.start.progress).T
    return Answer(
        local=matmul(values, weights),
        error=jnp.sqrt(matmul(error**2, lax.stop_gradient(weights) ** 2)),
        chart=matmul(values, real(ladder.basis.interpolation(columns.nodes).T)),
        degree=rates.degree,
        shortfall=_shortfall(error),
        enough=rates.enough,
    )


def climb_in_windows(problem: Problem, ladder: Ladder, columns: Basis) -> Answer:
    """March a ladder on windows of many widths along an arc, and blend them by their errors.

    Narrow windows resolve a long arc, and keep a focus or a cusp from spoiling the rest of it.
    Wide ones reach deeper.
    """
    windows = _windows(ladder.basis.size / columns.size / 2)
    count = windows.shape[1]
    march = jax.vmap(lambda window: _rates(problem, ladder, window, None, True))
    # Past 32 MB of working memory, every call would map fresh pages, even one that skips this.
    groups = np.resize(windows.T, (-(-count // _GROUP), _GROUP, 2))
    rates = lax.map(jax.checkpoint(march, prevent_cse=False), real(groups))
    rates = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], rates)
    fine = Basis(2 * columns.size - 1, periodic=False)
    places = (fine.nodes[None] - windows[0][:, None]) / windows[1][:, None]
    # The barrier keeps XLA from folding megabytes of weights into the program.
    spread = jax.vmap(ladder.basis.interpolation)(lax.optimization_barrier(real(places.clip(0, 1))))
    velocities = einsum("wrcn,wpn->wrcp", rates.velocity, spread)
    errors = jnp.sqrt(einsum("wrn,wpn->wrp", lax.cummax(rates.error, axis=1) ** 2, spread**2))

    # A window fades out towards each end that is not the arc's own.
    fade = np.clip(places * 8, 0, 1) ** (windows[0][:, None] > 1e-9)
    fade *= np.clip((1 - places) * 8, 0, 1) ** (windows.sum(axis=0)[:, None] < 1 - 1e-9)
    doubt = (errors + 100 * epsilon()) / real(np.maximum(fade, 1e-30))[:, None]
    shares = (doubt.min(axis=0, keepdims=True) / doubt) ** 4
    shares /= shares.sum(axis=0, keepdims=True)
    velocity = jnp.sum(shares[:, :, None] * velocities, axis=0)
    dissent = jnp.linalg.norm(lax.stop_gradient(velocities - velocity[None]), axis=2)
    values, error = _integrate(velocity, jnp.sum(shares * (errors + dissent), axis=0))

    progress = problem.start.progress
    local = fine.interpolate_locally(values, progress)
    rougher = fine.interpolate_locally(values, progress, size=8)
    between = jnp.linalg.norm(lax.stop_gradient(local - rougher), axis=0)
    return Answer(
        local=local,
        error=fine.interpolate_locally(error, lax.stop_gradient(progress), size=2) + between,
        chart=fine.interpolate_locally(values, real(columns.nodes)),
        degree=jnp.take_along_axis(rates.degree, shares.sum(axis=2).argmax(axis=0)[None], 0)[0],
        shortfall=_shortfall(error),
        enough=real(0),
    )


def _windows(narrowest: float) -> np.ndarray:
    """The rows (start, width), in the progress. Neighbours overlap by half or more."""
    widths = list(_WIDTHS)
    while widths[-1] > 1.5 * narrowest:
        widths.append(max(widths[-1] / 2.5, narrowest))
    starts = [np.linspace(0, 1 - width, int(np.ceil(2 / width - 1.01))) for width in widths]
    return np.array([(s, w) for some, w in zip(starts, widths, strict=True) for s in some]).T


class _Rates(NamedTuple):
    velocity: jax.Array  # (rows, 2, nodes)
    error: jax.Array
    degree: jax.Array
    enough: jax.Array


def _rates(problem: Problem, ladder: Ladder, window: Any, degree: Any, recompute: bool) -> _Rates:
    matrices = real(ladder.differentiation)
    if degree is not None:
        analysis, synthesis, order = map(real, ladder.basis.modes(ladder.basis.size))
        fixed = matmul(synthesis * low_pass(order, degree)[None], analysis)
        matrices, ladder = jnp.concatenate([matrices, fixed.T[None]]), ladder.with_spare_rung()
    equations = Equations(problem, ladder, window)
    rungs = equations.march(matrices, recompute)
    best, error = choose(rungs[0] if degree is None else rungs[0][:-1])
    if degree is None:
        states, degrees = [pick(values, best) for values in rungs], real(ladder.degrees)[best]
    else:
        states, degrees = [values[-1] for values in rungs], jnp.full(chart.NUM_ROWS, degree)
        error += jnp.linalg.norm(lax.stop_gradient(states[0] - pick(rungs[0], best)), axis=1)
    velocity, sensitivity, sound = equations.velocity(*states)
    error = jnp.minimum(error * lax.stop_gradient(sensitivity), _UNSOUND)

    # More steps or more degrees help most if those ran out.
    enough = jnp.where(best[-1] >= len(rungs[0]) - 2, 5e-5, 1e-3)
    in_steps = 5e-6 if problem.medium.uniform else 2e-7  # an index can steepen with depth
    enough = jnp.where(limited_by_steps(rungs[0][:, -1], best[-1]), in_steps, enough)
    enough = real(jnp.maximum(enough, 1e4 * epsilon()))
    return _Rates(velocity, jnp.where(sound, error, _UNSOUND), degrees, enough)


def _integrate(velocity: jax.Array, error: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Integrated last, the position stays smooth where the choice of rung changes."""
    values = einsum("wr,rcn->cwn", real(chart.mean_weights()), velocity)
    error = matmul(real(chart.mean_weights(2)), error)
    return values, error + chart.row_error(lax.stop_gradient(values))


def _shortfall(error: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.mean(real(chart.SIGMA[:, None] ** 2) * jnp.minimum(error, _HOPELESS) ** 2))
