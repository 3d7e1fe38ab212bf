"""From a table's values to the jets of its interpolant, and of the twins that measure its doubt."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeik.media import monotone
from jaxeik.media.monotone import is_value, node_values, per_jet
from jaxeik.media.spline import smoothed, spline_jets

DEGREES = {None: 5, "quintic": 5, "monotone": 3, "linear": 1}
_RINGING = 1e-3  # A spline rings if it may pass the data by this share of their range.
_FADING = 3  # A quintic spline's ringing falls by 0.43 at each node, so to a tenth in this many.

Jumps = tuple[tuple[int, ...], ...]  # For each axis, the nodes that repeat the one before.


class Jets(NamedTuple):
    """Arrays of shape (N, 3) or (N, 3, M, 3): [j, b, i, a] is derivative b in y and a in x."""

    own: Any
    twin: Any
    raw_twin: Any  # The twin of the values before they were smoothed, or None if they were not.
    ringing: Any  # How far the spline may pass the data at each node, where that matters.


def build(
    axes: Any, values: Any, smoothing: Any, interpolation: str | None, jumps: Jumps, xp: Any = np
) -> tuple[tuple, Jets]:
    """The axes in ascending order, and the jets. Each layer between jumps is a table of its own."""
    rising = []
    for k, axis in enumerate(axes):
        falls = axis[0] > axis[-1]
        rising.append(xp.where(falls, axis[::-1], axis))
        values = xp.where(falls, xp.flip(values, k), values)

    def layers(chosen: tuple[slice, ...]) -> Jets:
        if (k := len(chosen)) == len(axes):
            nodes = [axis[part] for axis, part in zip(rising, chosen, strict=True)]
            return _of_layer(nodes, values[chosen], smoothing, interpolation, xp)
        ends = itertools.pairwise([0, *jumps[k], None])
        parts = [layers((*chosen, slice(*pair))) for pair in ends]
        return (
            parts[0]
            if len(parts) == 1
            else jax.tree.map(lambda *a: xp.concat(a, axis=2 * k), *parts)
        )

    return tuple(rising), layers(())


@jax.jit(static_argnums=(3, 4))
def build_traced(*arguments: Any) -> tuple[tuple, Jets]:
    """`build`, under jit, vmap or grad."""
    with jax.numpy_rank_promotion("allow"):  # The builder is written for NumPy too.
        return build(*arguments, xp=jnp)  # type: ignore[misc]


def _of_layer(axes: Any, values: Any, smoothing: Any, interpolation: str | None, xp: Any) -> Jets:
    raw = _through(axes, values, values, interpolation, xp)
    if smoothing is None:
        return raw
    # Two lengths differ by about the noise let through, and the bias.
    lighter, heavier = (smoothed(axes[0], values, scale * smoothing, xp) for scale in (1, 1.5))
    return _through(axes, lighter, heavier, interpolation, xp)._replace(raw_twin=raw.twin)


def _through(axes: Any, values: Any, other: Any, interpolation: str | None, xp: Any) -> Jets:
    """The interpolant through `values`, and a twin through `other`."""
    calm = per_jet(xp.zeros_like(values))
    if interpolation == "linear":
        lines = (monotone.straight_jets(axes, each, xp) for each in (values, other))
        return Jets(*lines, None, calm)  # type: ignore[call-arg]
    if interpolation == "monotone":
        own = monotone.monotone_jets(axes, values, 3, xp)
        return Jets(own, monotone.rival_jets(axes, other, 3, xp), None, calm)

    own, twin = spline_jets(axes, values, other, xp)
    overshoot = monotone.overshoot(axes, own, xp)
    rounding = 16 * np.finfo(values.dtype).eps * abs(values).max()
    rings = overshoot > _RINGING * xp.ptp(values) + rounding
    if interpolation is None and (xp is jnp or rings.any()):
        replaced = per_jet(_widened(rings, xp) | (rings.any() & (overshoot > 0)))
        own = xp.where(replaced, monotone.monotone_jets(axes, values, 5, xp), own)
        rival = monotone.rival_jets(axes, node_values(twin), 5, xp)
        twin = xp.where(replaced & ~is_value(len(axes)), rival, twin)
    return Jets(own, twin, None, per_jet(xp.where(rings, overshoot, 0)))


def _widened(marked: Any, xp: Any) -> Any:
    for k, count in enumerate(marked.shape):
        near = np.clip(np.arange(count)[:, None] + np.arange(-_FADING, _FADING + 1), 0, count - 1)
        marked = xp.take(marked, near, k).any(axis=k + 1)
    return marked
