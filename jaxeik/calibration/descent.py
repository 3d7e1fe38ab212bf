"""An optimiser's walk in the logarithms of the parameters, which steps back from an overflow."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Int

from jaxeik._jax import any_member, compiled, epsilon, real, select
from jaxeik._jax.meshes import NO_MESH
from jaxeik.calibration.targets import Target, loss
from jaxeik.calibration.tunable import Tunable

CHUNK = 10  # steps in one compiled call

_LEARNING_RATE, _LAST_SHARE = 0.2, 0.01  # the rate falls to this share of itself
_LOWEST = 1e-30  # and its reciprocal: a parameter stays a normal number, even in float32
_OVERFLOW = 1e3  # a loss that only an overflow explains
_MAX_RISE = 3.0  # of the loss in one step; more is the start of an overflow

Point = dict[str, jax.Array]  # the logarithm of each free parameter


class Walker(NamedTuple):
    """The state of one start."""

    point: Point  # the last one accepted
    loss: jax.Array  # there; infinite until a point is accepted
    trial: Point
    optimizer_state: Any
    num_refused: jax.Array


class Chunk(NamedTuple):
    """What the next `CHUNK` steps are to do."""

    chosen: Sequence[Int[Any, "chunk some"]] | None  # each group's members in each mini-batch
    measured: Bool[Any, " chunk"]  # whether a step's losses are wanted


class Progress(NamedTuple):
    """A walker's accepted point after a step. A loss is infinite after an overflow."""

    loss: jax.Array  # over all the training examples
    held_out_loss: jax.Array | None
    parameters: dict[str, jax.Array]
    num_refused: jax.Array

    def score(self) -> np.ndarray:
        """What the best method is chosen by. It must not overflow on any example."""
        losses = self.loss if self.held_out_loss is None else self.held_out_loss
        return np.where(np.isfinite(self.loss), losses, np.inf)


@compiled
def begin(points: Point, *, optimizer: Any) -> Walker:
    """A walker at each of the points."""

    def walker(point: Point) -> Walker:
        state = _optimizer(optimizer, real(1)).init(point)
        return Walker(point, real(math.inf), point, state, jnp.int32(0))

    # Weak types would turn strong in the first chunk, and the second would compile again.
    return jax.tree.map(lambda a: a.astype(a.dtype), jax.vmap(walker)(points))


@compiled
def advance(
    walkers: Walker,
    start: Tunable,
    training: Sequence[Target],
    held_out: Sequence[Target] | None,
    chunk: Chunk,
    steps: jax.Array,
    *,
    optimizer: Any,
    mesh: Any = NO_MESH,
) -> tuple[Walker, Progress]:
    """`CHUNK` of all the `steps` from each start. This is the one program of a calibration."""
    limits = {name: min(start.bounds[name], 1 / _LOWEST) for name in walkers.point}

    def confine(point: Point) -> Point:
        return {
            name: _clip(value, math.log(_LOWEST), math.log(limits[name]))
            for name, value in point.items()
        }

    def parameters(point: Point) -> Point:
        values = jax.tree.map(jnp.exp, confine(point))
        # exp(log(bound)) may round to just over the bound.
        return {
            name: value - lax.stop_gradient(jnp.maximum(value - limits[name], 0))
            for name, value in values.items()
        }

    def measure(groups: Sequence[Target], point: Point, wanted: jax.Array) -> jax.Array:
        tuned = start.with_values(parameters(point))
        value = lax.cond(
            any_member(wanted), lambda: loss(tuned, groups, mesh=mesh), lambda: real(math.inf)
        )
        return jnp.where(value < _OVERFLOW, value, math.inf)

    def step(walker: Walker, plan: Chunk) -> tuple[Walker, Progress]:
        def objective(point: Point) -> tuple[jax.Array, jax.Array]:
            # A logarithm, so that one learning rate serves errors of 1e-1 and of 1e-8.
            value = loss(start.with_values(parameters(point)), training, plan.chosen, mesh=mesh)
            return jnp.log(1 + value / epsilon()), value

        whole = None
        if plan.chosen is not None:
            due = plan.measured | jnp.isinf(walker.loss)
            whole = due, measure(training, walker.trial, due)
        walker = _step(walker, objective, _optimizer(optimizer, steps), whole)
        unseen = None if held_out is None else measure(held_out, walker.point, plan.measured)
        progress = Progress(walker.loss, unseen, parameters(walker.point), walker.num_refused)
        return walker._replace(trial=confine(walker.trial)), progress

    return jax.vmap(lambda walker: lax.scan(step, walker, chunk))(walkers)


def _step(
    walker: Walker, objective: Callable, optimizer: Any, whole: tuple[Any, Any] | None = None
) -> Walker:
    """Accept the trial and go on, or go halfway back.

    For a mini-batch, `whole` is whether all examples were measured, and their loss. Only that
    accepts a point: one that overflows on a rare example must not become the place to go back to.
    """
    (value, error), gradient = jax.value_and_grad(objective, has_aux=True)(walker.trial)
    updates, state = optimizer.update(
        gradient,
        walker.optimizer_state,
        walker.trial,
        value=value,
        grad=gradient,
        value_fn=lambda point: objective(point)[0],
    )
    onward = jax.tree.map(jnp.add, walker.trial, updates)
    sound = jnp.isfinite(jnp.stack(jax.tree.leaves(onward))).all()
    sound &= error < _OVERFLOW
    due, error = (True, error) if whole is None else whole
    sound &= jnp.where(due, error < _MAX_RISE * walker.loss + epsilon(), True)
    point, error = select(due, (walker.trial, error), (walker.point, walker.loss))

    halfway = jax.tree.map(lambda a, b: (a + b) / 2, walker.point, walker.trial)
    retreat = select(jnp.isfinite(walker.loss), halfway, _probe(walker.point, walker.num_refused))
    return select(
        sound,
        Walker(point, error, onward, state, walker.num_refused),
        walker._replace(trial=retreat, num_refused=walker.num_refused + 1),
    )


def _probe(start: Point, count: jax.Array) -> Point:
    """Where the start itself overflows, try each parameter up and down, ever further."""
    ring, turn = jnp.divmod(count, 2 * len(start))
    shift = real(jnp.where(turn % 2, -1, 1) * (ring + 1) ** 1.5)
    return {
        name: value + jnp.where(turn // 2 == place, shift, 0)
        for place, (name, value) in enumerate(start.items())
    }


def _clip(value: jax.Array, low: float, high: float) -> jax.Array:
    """Unlike `jnp.clip`, this keeps the whole derivative on a bound."""
    return jnp.where(value > high, high, jnp.where(value < low, low, value))


def _optimizer(given: Any, steps: jax.Array) -> Any:
    import optax

    if given is not None:
        return optax.with_extra_args_support(given)

    rate = optax.cosine_decay_schedule(_LEARNING_RATE, 1, _LAST_SHARE)
    # Gradients near an overflow are huge, and Adam would take long to forget them.
    adam = optax.adam(lambda count: rate(count / steps), b2=0.99)
    return optax.chain(optax.clip_by_global_norm(1.0), adam)
