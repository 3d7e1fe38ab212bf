"""What a method is given and what it returns. A method is a start and a step."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxeik._jax import Closure, real, scalar
from jaxeik.caustic.table import CurveTable, Frame
from jaxeik.errors import check_positive, describe
from jaxeik.media.medium import Medium
from jaxeik.methods.displacement import mesh_sigma
from jaxeik.numerics import panels
from jaxeik.status import Status

_STEPS_KEPT = 256  # for the backward pass; a longer march recomputes them in blocks


class Problem(eqx.Module):
    """A caustic, and the mesh to fill."""

    table: CurveTable
    medium: Medium
    curve: Closure | None  # only for a method that `needs_curve`
    columns: Float[Array, "num_u 9"]  # `start`, stacked: each array that is kept costs a kernel
    v_max: Float[Array, ""]
    num_v: int = eqx.field(static=True)

    @property
    def start(self) -> Frame:
        """The caustic at the mesh's columns."""
        return Frame(*jnp.unstack(self.columns, axis=1))


def pose(
    table: CurveTable, medium: Medium, curve: Closure | None, v_max: Array, num_u: int, num_v: int
) -> Problem:
    """The problem on a mesh of this size."""
    columns = panels.evaluate(table.table, table.place_of_time(np.linspace(0, 1, num_u)))
    if table.closed:  # the last column is the first again, to the last bit
        columns = columns.at[-1, :6].set(columns[0, :6])
    return Problem(table, medium, curve, columns, v_max, num_v)


class Scheme(NamedTuple):
    """A march into the shadow: `state, output = step(state, input)` for each of the inputs."""

    start: Any
    step: Callable[[Any, Any], tuple[Any, Any]]
    inputs: Any
    finish: Callable[[Any], Any] = lambda outputs: outputs


def march(scheme: Scheme) -> Any:
    """The one loop that runs every method, with bounded memory for its gradient."""
    start, step, inputs, finish = scheme
    count = len(jax.tree.leaves(inputs)[0])
    if count <= _STEPS_KEPT:
        return finish(lax.scan(step, start, inputs)[1])
    size = math.isqrt(count)
    blocks = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    block = jax.checkpoint(lambda state, inputs: lax.scan(step, state, inputs), prevent_cse=False)
    _, outputs = lax.scan(block, start, jax.tree.map(lambda a: a[blocks], inputs))
    return finish(jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], outputs))


class Mesh(NamedTuple):
    """A method's answer: the points where w = u + iv."""

    x: Float[Array, "num_v num_u"]
    y: Float[Array, "num_v num_u"]
    regularisation: dict[str, Array]
    # The method's own error. If None, `solve` measures it against an angle march.
    error: Float[Array, "rows num_u"] | None = None
    # v |dz/dv|, by which an error in z is an error in v. It goes with `error`.
    stride: Float[Array, "rows num_u"] | None = None
    # From the caustic. If None, `solve` takes it from x and y.
    distance: Float[Array, "rows num_u"] | None = None
    # If given, those three are over sigma^2, on fewer rows: these serve the rows of the mesh.
    rows: Int[np.ndarray | Array, " num_v"] | None = None
    sound: Bool[Array, "num_v num_u"] | bool = True  # False where the method knows that it failed
    displacement: Float[Array, "2 rows columns"] | None = None  # see displacement.py
    status: Int[Array, ""] | Status = Status.SUCCESS  # a failure of the march as a whole

    def at_nodes(self, estimate: Any) -> Float[Array, "num_v num_u"]:
        """`error`, `stride`, `distance` or a sum of them, at every node."""
        if self.rows is None:
            return estimate
        return real(mesh_sigma(len(self.rows))[:, None] ** 2) * estimate[self.rows]


class Method(eqx.Module):
    """The base of the methods that `solve` takes."""

    # The continuous parameters. Each is a field that lies in (0, bound], or None for automatic.
    bounds: ClassVar[dict[str, float]] = {}
    # The largest error of a valid node, as a fraction of its distance from the caustic.
    tolerance: ClassVar[float] = 0.01
    needs_curve: ClassVar[bool] = False  # whether it reads the formulas, not just their tables
    can_fold: ClassVar[bool] = True  # whether `solve` must look for folds in its mesh

    @abc.abstractmethod
    def scheme(self, problem: Problem) -> Scheme:
        """The start and the step. Only faults in static things, such as sizes, may raise."""

    def refine(self, problem: Problem, result: Any) -> Any:
        """A better result where the march's falls short. It is not compiled unless it is used."""
        return result

    @abc.abstractmethod
    def mesh(self, problem: Problem, result: Any) -> Mesh:
        """The mesh that the march's result describes."""

    def explicit(self, num_u: int) -> "Method":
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

    def __repr__(self) -> str:
        return describe(type(self).__name__, **vars(self))
