"""An optimiser's walk in the logarithms of the parameters, which steps back from an overflow."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jaxeik._jax import compiled, epsilon, real, select
from jaxeik.calibration.targets import Target, loss
from jaxeik.methods.base import Method

CHUNK = 10  # steps in one compiled call

_LEARNING_RATE = 0.2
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


def with_parameters(method: Method, values: dict[str, Any]) -> Method:
    """The method with these numbers in place of its own."""
    return eqx.tree_at(
        lambda method: [getattr(method, name) for name in values],
        method,
        list(values.values()),
        is_leaf=lambda node: node is None,
    )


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
    walkers: Walker, method: Method, groups: Sequence[Target], steps: jax.Array, *, optimizer: Any
) -> tuple[Walker, tuple[jax.Array, Point, jax.Array]]:
    """`CHUNK` trials from each start, and after each the loss, parameters and refusals so far."""
    limits = {name: min(method.bounds[name], 1 / _LOWEST) for name in walkers.point}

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

    def objective(point: Point) -> tuple[jax.Array, jax.Array]:
        # A logarithm, so that one learning rate serves errors of 1e-1 and of 1e-8.
        value = loss(with_parameters(method, parameters(point)), groups)
        return jnp.log(1 + value / epsilon()), value

    def step(walker: Walker, _: None) -> tuple[Walker, Any]:
        walker = _step(walker, objective, _optimizer(optimizer, steps))
        walker = walker._replace(trial=confine(walker.trial))
        return walker, (walker.loss, parameters(walker.point), walker.num_refused)

    return jax.vmap(lambda walker: lax.scan(step, walker, length=CHUNK))(walkers)


def _step(walker: Walker, objective: Callable, optimizer: Any) -> Walker:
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
    sound &= error < jnp.minimum(_OVERFLOW, _MAX_RISE * walker.loss + epsilon())

    halfway = jax.tree.map(lambda a, b: (a + b) / 2, walker.point, walker.trial)
    retreat = select(jnp.isfinite(walker.loss), halfway, _probe(walker.point, walker.num_refused))
    return select(
        sound,
        Walker(walker.trial, error, onward, state, walker.num_refused),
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

    def rate(count: jax.Array) -> jax.Array:
        return _LEARNING_RATE * (0.505 + 0.495 * jnp.cos(jnp.pi * jnp.minimum(count / steps, 1)))

    # Gradients near an overflow are huge, and Adam would take long to forget them.
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate, b2=0.99))
