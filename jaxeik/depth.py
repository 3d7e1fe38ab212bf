"""The depth that `solve` picks when it is given none."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxeik._jax import compiled
from jaxeik.caustic.caustic import Caustic
from jaxeik.caustic.table import CurveTable
from jaxeik.errors import is_concrete

_MAX_TRIALS = 6
_MARGIN = 0.8
_MOST = 0.9  # of the nodes; the rest may lie behind a cusp or a kink, which no depth escapes


def choose_depth(caustic: Caustic, valid_to: Callable[[jax.Array], jax.Array]) -> jax.Array:
    """Start from the curve's own scale, and shrink until a trial march is valid.

    Args:
        caustic: the curve.
        valid_to: the `valid` array of a march to a given depth.
    """

    def trial(state: tuple) -> tuple:
        count, depth, _ = state
        return count + 1, *_shrink(depth, valid_to(depth))

    def unsettled(state: tuple) -> jax.Array:
        return (state[0] < _MAX_TRIALS) & ~state[2]

    state = 0, _natural_depth(caustic._table), jnp.array(False)
    if not is_concrete(caustic, state):
        return lax.while_loop(unsettled, lambda state: lax.stop_gradient(trial(state)), state)[1]
    while unsettled(state):  # on the host, the trials reuse the compiled solve
        state = trial(state)
    return state[1]


@compiled
def _natural_depth(track: CurveTable) -> jax.Array:
    """Where the complex angle reaches about one radian, or half the turn of a short arc."""
    track = lax.stop_gradient(track)
    curvature = track.at_progress(jnp.linspace(0.02, 0.98, 49)).curvature
    # Each sample's weight is its share of the turning, so a sharp nose sets the scale.
    typical = jnp.sum(curvature ** (4 / 3)) / jnp.sum(curvature ** (1 / 3))
    return jnp.minimum(1 / typical, (track.extent / 2) ** 3) / 3


@compiled
def _shrink(depth: jax.Array, valid: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The next depth, and whether it needs no further trial.

    Every node must be valid, unless that would cost more than half the depth that suits most.
    """
    rows = jnp.arange(1, len(valid), dtype=depth.dtype)
    shares = valid[1:].mean(axis=1, dtype=depth.dtype)
    every = jnp.sum(shares == 1, dtype=depth.dtype) / rows[-1]
    most = jnp.sum(jnp.cumsum(shares) >= _MOST * rows, dtype=depth.dtype) / rows[-1]
    share = jnp.where(every < most / 2, most, every)
    settled = share == 1
    return depth * jnp.where(
        settled, 1, _MARGIN * jnp.maximum(share, 1 / min(len(valid), 50))
    ), settled
