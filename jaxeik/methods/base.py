"""What a method is given, what it returns, and the loop that every method runs."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeik._jax import Closure, scalar
from jaxeik.caustic.table import CurveTable, Frame
from jaxeik.errors import check_positive
from jaxeik.media.medium import Medium

State = TypeVar("State")

TOLERANCE = 0.01
_STEPS_KEPT = 256  # for the backward pass; a longer march recomputes them in blocks


class Problem(eqx.Module):
    """A caustic and the mesh to fill."""

    track: CurveTable
    medium: Medium
    curve: Closure | None  # only for a method that `needs_curve`
    start: Frame  # the caustic at the mesh's columns
    v_max: jax.Array
    num_v: int = eqx.field(static=True)
    # The largest error to trust, as a fraction of the distance from the caustic.
    tolerance: float = eqx.field(static=True, default=TOLERANCE)
    # No batch or derivative will be made of this march. The method may also skip work that is
    # seldom needed, and say so in `Mesh.unfinished`.
    untraced: bool = eqx.field(static=True, default=False)


class Mesh(NamedTuple):
    """A method's answer. The first four have shape (num_v, num_u)."""

    x: jax.Array
    y: jax.Array
    error: jax.Array  # the method's own; `solve` adds the caustic's
    trusted: jax.Array
    chart: jax.Array | None  # see chart.py; None if the mesh is all that the method knows
    regularisation: dict[str, jax.Array]
    status: jax.Array  # a failure that `trusted` does not explain, else SUCCESS
    unfinished: jax.Array | None = None


class Method(eqx.Module):
    """The base of the methods that `solve` takes."""

    # The continuous parameters. Each is a field that lies in (0, bound], or None for automatic.
    bounds: ClassVar[dict[str, float]] = {}
    needs_curve: ClassVar[bool] = False
    can_fold: ClassVar[bool] = True  # whether `solve` must look for folds in its mesh

    @abc.abstractmethod
    def march(self, problem: Problem) -> Mesh:
        """Fill the mesh. Pure; only faults in static things, such as sizes, may raise."""

    def explicit(self, num_u: int) -> Self:
        """The method with a number for each automatic parameter: where calibration starts."""
        return self

    def in_range(self) -> jax.Array:
        """Whether every parameter is within its bounds."""
        sound = jnp.array(True)
        for name, bound in self.bounds.items():
            if (value := getattr(self, name)) is not None:
                sound &= (value > 0) & (value <= bound) & jnp.isfinite(value)
        return sound

    def _parameter(self, name: str, value: Any) -> Any:
        number = scalar(name, value)
        check_positive(name, value, self.bounds[name])
        return number


def scan(step: Callable[[State, Any], tuple[State, Any]], start: State, inputs: Any) -> Any:
    """The stacked outputs of `step` over `inputs`, with bounded memory for the gradient."""
    count = len(jax.tree.leaves(inputs)[0])
    if count <= _STEPS_KEPT:
        return lax.scan(step, start, inputs)[1]
    size = math.isqrt(count)
    blocks = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    block = jax.checkpoint(lambda state, inputs: lax.scan(step, state, inputs), prevent_cse=False)
    _, outputs = lax.scan(block, start, jax.tree.map(lambda a: a[blocks], inputs))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], outputs)
