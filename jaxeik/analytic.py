"""The exact continuation past an analytic convex curve in n = 1: Appendix B.2 and section 1.2.

The tangent line at a complex parameter holds exactly one real point. That point is in the shadow,
and the complex length of the way to it, along the curve and then along the line, is its eikonal.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxeik._jax import Closure, as_closure, branches, compiled, epsilon, real, scalar
from jaxeik._jax.complexify import along_paths, obstacle
from jaxeik.errors import InputError
from jaxeik.numerics.chebyshev import ClenshawCurtis

_RULE = ClenshawCurtis(65)
_REAL_LEGS = 3
_BLOCK = 256


class Continuation(NamedTuple):
    """Real points and the complex solutions there, in the shape of the parameter.

    Attributes:
        x: with y, the point.
        w: the eikonal. Its imaginary part has the sign of the parameter's.
        slope: w_y / w_x, which solves Burgers' equation s_x + s s_y = 0.
    """

    x: jax.Array
    y: jax.Array
    w: jax.Array
    slope: jax.Array


def continue_curve(curve: Callable[[Any], Any], t: ArrayLike, t0: ArrayLike = 0.0) -> Continuation:
    """Continue the arc length of `curve(t) -> (x, y)` into its shadow.

    Args:
        curve: an analytic JAX function of a scalar, whose curvature does not vanish.
        t: complex parameters, of any shape. A real one gives the curve itself.
        t0: the real parameter where w = 0. On the curve w grows with t.

    Returns:
        The continuation along t0, Re t, t. It is NaN where that path is too close to a
        singularity, or too long, for half the digits of the working precision.
    """
    lifted = _analytic(curve, "curve(t)", (2,))
    return _everywhere(lifted, _parameters(t), scalar("t0", t0), formula=_from_curve)


def continue_support(
    support: Callable[[Any], Any], angle: ArrayLike, angle0: ArrayLike = 0.0
) -> Continuation:
    """The same for the curve whose tangents are x cos(angle) + y sin(angle) = support(angle).

    Args:
        support: the curve's support function p, an analytic JAX function with p + p'' > 0.
        angle: complex angles of the outward normal, of any shape.
        angle0: the real angle where w = 0. On the curve w grows anticlockwise.
    """
    lifted = _analytic(support, "support(angle)", ())
    return _everywhere(lifted, _parameters(angle), scalar("angle0", angle0), formula=_from_support)


def _analytic(function: Any, name: str, shape: tuple[int, ...]) -> Closure:
    lifted = as_closure(function, name, 1, shape)
    if operation := obstacle(lifted):
        raise InputError(
            f"{name} uses {operation}, so it cannot be continued as an analytic function; "
            "use solve with AngleMarch"
        )
    return lifted


def _parameters(values: ArrayLike) -> jax.Array:
    return jnp.asarray(values, jnp.result_type(complex))


@compiled
def _everywhere(function: Closure, t: jax.Array, t0: jax.Array, *, formula: Any) -> Continuation:
    def at(t: jax.Array) -> Continuation:
        corners = jnp.append(t0 + (t.real - t0) * real(np.linspace(0, 1, _REAL_LEGS + 1)), t)
        legs = jnp.diff(corners)
        path = corners[None, :-1] + _RULE.nodes * legs[None]
        values, slopes = jax.jvp(
            lambda t: along_paths(function, t), (path,), (jnp.ones_like(path),)
        )
        result, integrands = formula(t, legs, values, slopes)
        sizes = jnp.abs(lax.stop_gradient(integrands)).mean(axis=(1, 2))
        resolved = jnp.all(_RULE.error(integrands).max(axis=1) <= epsilon() ** 0.5 * sizes.sum())
        return Continuation(*(jnp.where(resolved, field, jnp.nan) for field in result))

    return jax.tree.map(lambda a: a.reshape(t.shape), lax.map(at, t.ravel(), batch_size=_BLOCK))


def _from_curve(
    t: jax.Array, legs: jax.Array, points: jax.Array, slopes: jax.Array
) -> tuple[Continuation, jax.Array]:
    dx, dy = slopes[..., 0], slopes[..., 1]
    speed = jax.vmap(branches.sqrt, axis_name=branches.PATH)(dx**2 + dy**2)
    # Measured from the curve's point at Re t, so that nothing cancels as Im t falls to zero.
    shift_x, shift_y = (legs[-1] * _RULE.total(part)[-1] for part in (dx, dy))
    a, b = dx[-1, -1], dy[-1, -1]
    cross = (a * b.conj()).imag
    reach = (shift_y.imag * a.conj() - shift_x.imag * b.conj()) / jnp.where(t.imag == 0, 1, cross)
    foot = points[0, -1]
    return Continuation(
        x=(foot[0] + shift_x + reach * a).real,
        y=(foot[1] + shift_y + reach * b).real,
        w=jnp.sum(legs * _RULE.total(speed)) + reach * speed[-1, -1],
        slope=b / a,
    ), jnp.stack([dx, dy, speed])


def _from_support(
    angle: jax.Array, legs: jax.Array, values: jax.Array, slopes: jax.Array
) -> tuple[Continuation, jax.Array]:
    cos, sin, height = jnp.cos(angle.real), jnp.sin(angle.real), angle.imag
    safe = jnp.where(height == 0, 1, height)
    outward = values[-1, -1].real / jnp.cosh(height)
    # Im p / sinh(height), with Im p as an integral of p'.
    along = _RULE.total(slopes)[-1].real * jnp.where(height == 0, 1, safe / jnp.sinh(safe))
    line = along * jnp.cosh(height) - 1j * outward * jnp.sinh(height)
    return Continuation(
        x=outward * cos - along * sin,
        y=outward * sin + along * cos,
        w=jnp.sum(legs * _RULE.total(values)) - slopes[0, 0] + line,
        slope=-jnp.cos(angle) / jnp.sin(angle),
    ), jnp.stack([values, slopes])
