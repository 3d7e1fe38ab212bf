"""The depth that `solve` picks when it is given none."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeik._jax import compiled_hastily, is_plain
from jaxeik.caustic.caustic import Caustic
from jaxeik.caustic.table import CurveTable

_MAX_TRIALS = 6
_MARGIN = 0.8  # of the depth that a trial reached
_MAX_SHRINK = 50  # in one trial
_LEAST = 1e-4  # of the natural depth: there chi is about 0.05, and the shadow is of no more use
_NOSE = 30  # times the median curvature; a sharper bend is a kink, which no depth escapes
_FEW = 0.1  # of the columns may lie behind a cusp


def choose_depth(caustic: Caustic, valid_to: Callable[[jax.Array], jax.Array]) -> jax.Array:
    """Start from the curve's own scale, and shrink until a trial march is valid.

    Args:
        caustic: the curve.
        valid_to: the `valid` array of a march to a given depth.
    """
    natural = _natural_depth(caustic._table)

    def trial(state: tuple) -> tuple:
        count, depth, _ = state
        return count + 1, *_shrink(depth, valid_to(depth), natural)

    def unsettled(state: tuple) -> jax.Array:
        return (state[0] < _MAX_TRIALS) & ~state[2]

    state = 0, natural, np.array(False)
    if not is_plain(caustic):
        return lax.while_loop(unsettled, lambda state: lax.stop_gradient(trial(state)), state)[1]
    while unsettled(jax.device_get(state)):  # on the host, the trials reuse the compiled solve
        state = trial(state)
    return state[1]


@compiled_hastily
def _natural_depth(table: CurveTable) -> jax.Array:
    """Where the complex angle reaches about one radian, or half the turn of a short arc."""
    table = lax.stop_gradient(table)
    curvature = table.at_lazutkin(np.linspace(0.02, 0.98, 49)).curvature
    curvature = jnp.minimum(curvature, _NOSE * jnp.median(curvature))
    # Each sample's weight is its share of the turning, so a sharp nose sets the scale.
    typical = jnp.sum(curvature ** (4 / 3)) / jnp.sum(curvature ** (1 / 3))
    return jnp.minimum(1 / typical, (table.extent / 2) ** 3) / 3


@compiled_hastily
def _shrink(depth: jax.Array, valid: jax.Array, natural: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The next depth, and whether it needs no further trial.

    It suits every column, unless that would cost more than half the depth that suits nearly all.
    It suits nearly all, unless that would cost nearly all the depth that suits half.
    """
    reach = jnp.sort(valid[1:].mean(axis=0, dtype=depth.dtype))
    every, nearly_all, half = reach[0], reach[int(_FEW * len(reach))], reach[len(reach) // 2]
    share = jnp.where(every < nearly_all / 2, nearly_all, every)
    share = jnp.where(share < half / _MAX_SHRINK, half, share)
    shrunk = depth * _MARGIN * jnp.maximum(share, 1 / min(len(valid), _MAX_SHRINK))
    settled = (share == 1) | (shrunk < _LEAST * natural)
    return jnp.where(settled, depth, shrunk), settled
