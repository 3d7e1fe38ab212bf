"""Least squares under a Gaussian prior, with the evidence for that prior, in plain JAX.

See MacKay, "Bayesian interpolation", Neural Comput. 4, 415 (1992).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxeik._jax import epsilon, matmul


class Ridge(NamedTuple):
    """The posterior of a step from the present parameters."""

    step: Float[Array, " parameters"]
    covariance: Float[Array, "parameters parameters"]
    evidence: Float[Array, ""]  # The logarithm of the data's probability, but for a constant.
    num_resolved: Float[Array, ""]  # The effective number of parameters.


def ridge(
    matrix: Float[Array, "rows parameters"],
    misfit: Float[Array, " rows"],
    parameters: Float[Array, " parameters"],
    precision: Float[Array, " parameters"],
) -> Ridge:
    """Minimise |misfit - matrix step|^2 + sum(precision (parameters + step)^2)."""
    rows = jnp.column_stack([matrix, misfit])
    normal, count = matmul(rows.T, rows), len(parameters)
    # A few roundings on the diagonal keep it positive definite. They do not move the minimum.
    hessian = normal[:-1, :-1] + jnp.diag(precision + 16 * epsilon() * jnp.diag(normal)[:-1])
    slope = normal[:-1, -1] - precision * parameters
    cost = normal[-1, -1] + jnp.sum(precision * parameters**2)
    table = jnp.block([[hessian, slope[:, None]], [slope[None], cost[None, None]]])
    table, pivots = lax.scan(_sweep, table, jnp.eye(count, count + 1, dtype=table.dtype))
    volume = jnp.sum(jnp.log(jnp.where(precision > 0, precision, 1) / pivots))
    covariance = -table[:-1, :-1]
    resolved = count - jnp.sum(precision * jnp.diag(covariance))
    return Ridge(table[:-1, -1], covariance, (volume - table[-1, -1]) / 2, resolved)


def _sweep(table: jax.Array, unit: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Gauss-Jordan elimination of one variable (Goodnight, Am. Stat. 33, 149, 1979).

    All of them leave minus the inverse, the solution and the least cost. Unlike LAPACK's routines
    this runs a whole batch at once, on any device.
    """
    column = jnp.sum(table * unit[None], axis=1)
    pivot = jnp.sum(column * unit)
    others, keep = column * (1 - unit) - unit, 1 - unit
    return table * jnp.outer(keep, keep) - jnp.outer(others, others / pivot), pivot
