"""What calibration aims at, and how far a method is from it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeik._jax import hypot, real, scalar
from jaxeik.caustic.caustic import Caustic
from jaxeik.errors import InputError, check_positive, is_concrete
from jaxeik.methods.angle_march import AngleMarch
from jaxeik.methods.base import Method
from jaxeik.solve import check_mesh, solve
from jaxeik.status import Status

RESIDUAL = "residual"


class Target(eqx.Module):
    """A caustic and the mesh that a method should find, or no mesh to judge by the residual."""

    caustic: Caustic
    v_max: jax.Array
    weights: jax.Array  # (num_v, num_u): how much each node counts
    points: jax.Array | None  # (2, num_v, num_u)

    def squared_error(self, method: Method) -> jax.Array:
        num_v, num_u = self.weights.shape
        solution = solve(self.caustic, self.v_max, num_u, num_v, method)
        if self.points is not None:
            misses = jnp.stack([solution.x, solution.y]) - self.points
            return jnp.sum(self.weights[None] * misses**2)
        # Capped, or the few nodes where the mesh folds would outweigh all the rest. Weighted by
        # the distance moved, or one leap off the caustic to some other solution would be cheap.
        residual = solution.residual()[1:]
        moved = hypot(jnp.diff(solution.x, axis=0), jnp.diff(solution.y, axis=0))
        weights = self.weights[1:] * moved
        mean = jnp.sum(weights * (residual / (1 + residual)) ** 2) / weights.sum()
        return jnp.where(solution.status == Status.OVERFLOW, jnp.inf, mean)


def loss(method: Method, groups: Sequence[Target]) -> jax.Array:
    """The RMS of the targets' errors."""
    squares = [lax.map(lambda target: target.squared_error(method), group) for group in groups]
    return jnp.sqrt(jnp.concatenate(squares).mean())


def prepare(
    method: Method, examples: Any, against: Method | str | None, num_u: int, num_v: int
) -> list[Target]:
    """The targets, stacked in groups that can share a compiled solve."""
    if not (against is None or isinstance(against, Method) or against == RESIDUAL):
        raise InputError(
            f'against must be a method such as AngleMarch(), or "{RESIDUAL}", not {against!r}'
        )
    check_mesh(num_u, num_v)
    if not isinstance(examples, list | tuple) or _is_pair(examples):
        examples = [examples]
    if not examples:
        raise InputError("examples is empty; give at least one Example or Caustic")
    groups: dict[Any, list[Target]] = {}
    for number, example in enumerate(examples):
        try:
            target = _target(method, example, against, num_u, num_v)
        except InputError as error:
            place = f"examples[{number}]: " if len(examples) > 1 else ""
            raise InputError(f"{place}{error}") from error
        leaves, structure = jax.tree.flatten(target)
        groups.setdefault((structure, *map(np.shape, leaves)), []).append(target)
    return [jax.tree.map(lambda *leaves: np.stack(leaves), *group) for group in groups.values()]


def stripped(caustic: Caustic, method: Method) -> Caustic:
    """The caustic without what x and y do not depend on, which would only cost compilations."""
    unread: dict[str, Any] = {"fit": None, "_plausible": None}
    if not method.needs_curve:
        unread["curve"] = None
    return dataclasses.replace(caustic, **unread)


def reference_mesh(
    caustic: Caustic, v_max: Any, exact: Any, against: Method | str | None, num_u: int, num_v: int
) -> np.ndarray:
    """The best x and y to be had, shape (2, num_v, num_u); NaN where they are not known."""
    if exact is None or isinstance(against, Method):
        method = against if isinstance(against, Method) else AngleMarch()
        solution = solve(caustic, v_max, num_u, num_v, method)
        return np.where(solution.valid, np.array([solution.x, solution.y]), np.nan)
    mesh = exact(np.linspace(0, float(caustic.length), num_u), np.linspace(0, float(v_max), num_v))
    if [np.shape(part) for part in mesh] != [(num_v, num_u)] * 2:
        raise InputError(f"exact(u, v) must return x and y, each of shape {(num_v, num_u)}")
    return np.array(mesh, float)


def _is_pair(example: Any) -> bool:
    return (
        isinstance(example, list | tuple)
        and len(example) == 2
        and isinstance(example[0], Caustic)
        and not isinstance(example[1], Caustic | list | tuple)
        and not hasattr(example[1], "caustic")
    )


def _unpack(example: Any) -> tuple[Caustic, Any, Any]:
    """The caustic, its depth or None, and its exact solution or None."""
    if isinstance(example, Caustic):
        return example, None, None
    if _is_pair(example):
        return example[0], example[1], None
    if isinstance(getattr(example, "caustic", None), Caustic):
        return example.caustic, example.v_max, example.exact
    raise InputError(
        "an example must be an Example, a Caustic or a pair (caustic, v_max), "
        f"not this {type(example).__name__}"
    )


def _target(
    method: Method, example: Any, against: Method | str | None, num_u: int, num_v: int
) -> Target:
    caustic, v_max, exact = _unpack(example)
    if not is_concrete(caustic, v_max):
        raise InputError("calibrate runs a Python loop; call it outside jit, vmap and grad")
    if np.ndim(caustic.status):
        raise InputError("this Caustic is a batch; give a list of single ones")
    bare = stripped(caustic, method)
    if v_max is None:
        v_max = solve(caustic, None, num_u, num_v).v[-1]
    check_positive("v_max", v_max)
    v_max = scalar("v_max", v_max)
    if against == RESIDUAL:
        # A fault in one row is carried into every deeper one.
        rows_below = np.outer(np.arange(num_v, 0, -1), np.ones(num_u))
        return Target(bare, v_max, real(rows_below), None)

    points = reference_mesh(caustic, v_max, exact, against, num_u, num_v)
    known = np.isfinite(points).all(axis=0)
    if not known[1:].any():
        raise InputError("no node in the shadow has a known or trusted position; lower v_max")
    starts = np.array(caustic.point(np.linspace(0, float(caustic.length), num_u)))
    depths = np.sum((points - starts[:, None]) ** 2, axis=0)
    return Target(bare, v_max, real(known / depths[known].sum()), real(np.where(known, points, 0)))
