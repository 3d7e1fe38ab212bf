"""The choice of a spectral cut-off in an ill-posed march, by the quasi-optimality rule.

Error falls with the cut-off's degree until amplified noise takes over. So several degrees are
marched at once, the best is the one that agrees best with its neighbours, and their distance
estimates its error.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxeik._jax import matmul, real

HOPELESS = 0.05  # a relative error past which a node has no more say in a choice
_WILD = 1e3  # the distance given to a march that has blown up
_LOWER_SHARE = 0.03  # of the distance to the degree below, which mostly measures that one's error
# Each degree costs the first, so that a low one is kept where it suffices. The highest costs the
# second: nothing above it shows whether it is mostly noise.
_PENALTY, _TOP_PENALTY = 1e-8, 1e-5
_GROWTH = 1.24  # of one degree over the last; more would leave gaps in accuracy


def rising_degrees(size: int) -> tuple[float, ...]:
    """Degrees from about 3 to nearly `size`."""
    degrees = [3.0]
    while degrees[-1] < size:
        degrees.append(max(degrees[-1] + 3, degrees[-1] * _GROWTH))
    return tuple(np.round(np.array(degrees) * (0.95 * size / degrees[-1])).tolist())


def ripple(size: int) -> np.ndarray:
    """A fixed, irregular pattern of order one, of which a trace is added to a march's start.

    The high degrees then amplify this in place of rounding errors, which change with the last bit
    of any input. So the choice is the same in a batch, and across a finite difference.
    """
    return np.cos(np.arange(size) ** 2)


def choose(
    *components: Float[Array, "degrees rows nodes"],
) -> tuple[Int[Array, " rows"], Float[Array, "rows nodes"]]:
    """On each row the best degree, and its error at each node. The values are of order one."""
    gaps = [jnp.diff(lax.stop_gradient(values), axis=0) for values in components]
    apart = jnp.sqrt(sum(gap**2 for gap in gaps))
    apart = jnp.where(apart < _WILD, apart, _WILD)
    # Among hopeless degrees the first term ties, and the second prefers the least wild.
    badness = jnp.minimum(apart, HOPELESS) ** 2 + jnp.minimum(apart**2, apart) / _WILD
    mix, penalty = map(real, _comparison(len(apart) + 1))
    best = jnp.argmin(matmul(mix, jnp.sqrt(badness.mean(axis=-1))) + penalty[:, None], axis=0)
    return best, sum(map(jnp.multiply, jnp.unstack(mix[best].T[..., None]), apart), real(0))


def pick(values: Float[Array, "degrees rows ..."], best: Int[Array, " rows"]) -> Array:
    """The chosen degree's part of each row."""
    return values[best, np.arange(values.shape[1])]


def _comparison(count: int) -> tuple[np.ndarray, np.ndarray]:
    """How the gaps between neighbours add up to each degree's error, and each one's penalty."""
    mix = np.eye(count, count - 1) + _LOWER_SHARE * np.eye(count, count - 1, -1)
    mix[0, 0] += 1
    mix[-1, -1] += 1
    return mix, np.append(_PENALTY * np.arange(count - 1), _TOP_PENALTY)
