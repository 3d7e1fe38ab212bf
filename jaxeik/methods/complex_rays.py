"""`ComplexRays`: the exact continuation of an analytic caustic in an analytic medium."""

import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxeik import _jax
from jaxeik._jax import Closure, compiled, epsilon, matmul, real, select
from jaxeik._jax.complexify import obstacle
from jaxeik.caustic.table import Frame
from jaxeik.errors import check_count
from jaxeik.media.medium import Medium
from jaxeik.methods import displacement, shooting
from jaxeik.methods.base import Mesh, Method, Problem, Scheme
from jaxeik.methods.shooting import ON_CAUSTIC, Aim, Landing, Node, Scene
from jaxeik.numerics import chebyshev
from jaxeik.numerics.interpolation import polynomial_weights
from jaxeik.numerics.spectral import Basis

# The march's depths: Chebyshev points in sigma^2, enough for rounding error to half way to a focus.
_STEPS = 24
_SIGMA = chebyshev.extrema(2 * _STEPS + 1)[_STEPS:]
_RESOLVED = 100  # rounding errors in the last coefficients; a tenth of them reaches a node
_LONG, _SHORT = 8, 4  # rows that a forecast rests on; near a singularity, fewer do better
_AGREEMENT = 0.01  # between the two forecasts of `launch`, for the long one to be used
_TURN_SHARE = 0.02  # a node's stand-in has at most this share of the arc's turn as its chi

Columns = tuple[Frame, Float[Array, " columns"]]  # with the curve's speed; the mesh's come first


class _Descent(NamedTuple):
    columns: Columns
    rows: tuple[Landing, Complex[Array, "rows columns"]]  # of the march, and the rate above
    nodes: Landing  # all that are wanted, in one vector


class ComplexRays(Method):
    """Reach each node by a complex ray, tangent to the caustic c(t) at a complex parameter s.

    With gamma the travel time along the caustic, the node for w = u + iv is, where n = 1,

        (x, y) = c(s) + (w - gamma(s)) c'(s) / gamma'(s),   for the s that makes x and y real.

    Nothing is regularised and the columns are independent, so the result is exact but for
    rounding. The curve and the index must be analytic formulas: no `abs` of a real number,
    `where`, `maximum` or grid. A column ends at a focus, a fold or a branch point.

    Args:
        num_points: the Chebyshev points along each ray and each path to one. None is 17 in a
            uniform medium and 25 in others. More reach closer to a singularity. Static under jit.
        max_nodes: the columns, besides the mesh's, on which `eikonal` and `field` rest. Fewer are
            quicker, and leave the mesh as it is. Static under jit.

    >>> solution = je.solve(je.examples.circle().caustic, 1 - np.tanh(1), 3, 2, je.ComplexRays())
    >>> print(f"{np.hypot(solution.x[1, 1], solution.y[1, 1]) * np.cosh(1):.12f}")
    1.000000000000
    """

    num_points: int | None = eqx.field(static=True)
    max_nodes: int = eqx.field(static=True)

    needs_curve: ClassVar[bool] = True

    def __init__(
        self, num_points: int | None = None, *, max_nodes: int = displacement.NUM_COLUMNS
    ) -> None:
        if num_points is not None:
            check_count("num_points", num_points, 9, 257)
        check_count("max_nodes", max_nodes, 17, displacement.MAX_COLUMNS)
        self.num_points, self.max_nodes = num_points, int(max_nodes)

    def scheme(self, problem: Problem) -> Scheme:
        """Follow each column's root down from the caustic, for as long as it is sound."""
        scene, table = self._scene(problem), problem.table
        extra = table.at_lazutkin(Basis(self.max_nodes | 1, table.closed).nodes)
        foot = jax.tree.map(jnp.append, problem.start, extra)
        if table.closed:  # the last column is the first again
            foot = foot._replace(t=foot.t.at[len(problem.start.t) - 1].set(foot.t[0]))
        dx, dy = jax.jvp(scene.curve, (foot.t,), (jnp.ones_like(foot.t),))[1].T
        columns = foot, lax.stop_gradient(dx * foot.tangent_x + dy * foot.tangent_y)
        scene, problem, frozen = lax.stop_gradient((scene, problem, columns))

        def step(recent: Aim, inputs: Any) -> tuple[Aim, Any]:
            row, node, weights = inputs
            long, short = (jax.tree.map(functools.partial(_combine, w), recent) for w in weights)
            guess = select(jnp.abs(long.launch - short.launch) < _AGREEMENT, long, short)
            # A rate is rough and seldom renewed. In float32 even the short forecast runs away.
            line = 2 * recent.rate[-1] - recent.rate[-2]
            guess = guess._replace(rate=line if row.dtype == np.float32 else short.rate)
            aim, landing = shooting.find_rays(scene, node, guess, row)
            output = landing, recent.rate[-1]
            return jax.tree.map(lambda a, b: jnp.vstack([a[1:], b[None]]), recent, aim), output

        def finish(rows: Any) -> _Descent:
            return _Descent(columns, rows, _interpolate(problem, frozen, rows[0]))

        one, rows = jnp.ones_like(foot.t, complex), np.arange(1, _STEPS + 1)
        start = jax.vmap(lambda _: shooting.straight(scene, 1j * one, -one))(np.arange(_LONG))
        weights = [_stencil(_SIGMA[1:], rows - 1, size) for size in (_LONG, _SHORT)]
        inputs = real(rows), _nodes(problem, frozen, _SIGMA[1:]), weights
        return Scheme(start, step, inputs, finish)

    def refine(self, problem: Problem, result: _Descent) -> _Descent:
        *given, nodes = lax.stop_gradient((problem, self._scene(problem), *result))
        return result._replace(nodes=_jax.where_needed(~nodes.found.all(), _polish, given, nodes))

    def mesh(self, problem: Problem, result: _Descent) -> Mesh:
        start, landing, found = problem.start, result.nodes, result.nodes.found
        rays = _on_wanted_nodes(problem, _nodes, result.columns), landing.launch, landing.offset
        # A failed node copies a sound one, to keep NaN out of the derivatives.
        rays = jax.tree.map(lambda a: jnp.where(found, a, a[found.argmax()]), rays)
        landing = landing._replace(offset=shooting.with_derivatives(self._scene(problem), *rays))

        count, depth = len(start.x) * (problem.num_v - 1), displacement.NUM_ROWS - 1
        extra = jax.tree.map(lambda a: a[count:].reshape(-1, depth).T, landing)
        landing = jax.tree.map(lambda a: a[:count].reshape(len(start.x), -1).T, landing)
        local, found = _hold(landing), landing.found
        dx, dy = displacement.to_plane(local, start, problem.table.side, problem.v_max)
        squares = real(displacement.mesh_sigma(problem.num_v)[:, None] ** 2)
        length = squares * displacement.unit(start, problem.v_max)[None]
        return Mesh(
            x=start.x[None] + squares * dx,
            y=start.y[None] + squares * dy,
            regularisation={},
            error=length * _below(0, jnp.where(found, landing.error, jnp.hypot(*local[:, 1:]))),
            stride=length * _below(0, jnp.where(found, landing.stride, 0)),
            sound=_below(True, found & (landing.heading > 0)),
            displacement=_hold(extra),
        )

    def _scene(self, problem: Problem) -> Scene:
        curve, index = problem.curve, problem.medium.source
        if curve is None or not_analytic(curve, problem.medium):  # `solve` discards the result
            curve, index = _jax.as_closure(lambda t: (t, t), "a line", 1, (2,)), real(1)
        formula = index if isinstance(index, Closure) else None
        rule = chebyshev.ClenshawCurtis(self.num_points or (17 if formula is None else 25))
        return Scene(curve, formula, problem.table.side, rule)


def not_analytic(curve: Closure, medium: Medium) -> str | None:
    """Why the curve or the index cannot be continued, or None. It is known while tracing."""
    if medium.tabulated:
        return "the index is a grid or a profile, and ComplexRays needs a formula; use AngleMarch"
    for name, function in ("curve", curve), ("index", medium.source):
        if isinstance(function, Closure) and (operation := obstacle(function)):
            return (
                f"the {name} uses {operation}, so ComplexRays cannot continue it as an analytic "
                "function; use AngleMarch"
            )
    return None


def _nodes(problem: Problem, columns: Columns, sigma: np.ndarray) -> Node:
    """Shape (rows, columns). Rounding grows as chi falls, so the shallowest have stand-ins."""
    foot, speed = jax.tree.map(lambda a: lax.broadcast(a, sigma.shape), columns)
    deepest = jnp.cbrt(3 * columns[0].curvature * problem.v_max)[None]
    nearby = jnp.maximum(deepest / 4, _TURN_SHARE * foot.curvature * problem.table.length)
    wanted = real(sigma[:, None]) * deepest
    chi = _jax.at_least(wanted, lax.stop_gradient(jnp.minimum(2 * epsilon() ** 0.25, nearby)))
    length = chi / (foot.curvature * foot.index)
    return Node(foot, length / speed, length, chi, (wanted / chi) ** 2)


def _interpolate(problem: Problem, columns: Columns, rows: Landing) -> Landing:
    """All nodes from one Chebyshev series a column. They are `found` if it has converged."""
    node, sigma = _nodes(problem, columns, _SIGMA[1:]), real(_SIGMA[1:, None])
    # These are even in sigma and vanish on the caustic, and rounding spoils them evenly.
    excess, launch = (rows.offset - ON_CAUSTIC) * sigma**2, rows.launch
    lean = lax.complex(launch.real * jnp.sqrt(node.share) * sigma, (launch.imag - 1) * node.share)
    series = chebyshev.analysis(chebyshev.extrema(_STEPS + 1))[:, 1:]
    tail = jnp.abs(matmul(real(series[-2:]), excess)).sum(axis=0)
    converged = tail <= _RESOLVED * epsilon() * (1 + node.share[-1] / node.chi[-1] ** 2)
    converged &= jnp.all(rows.found & (rows.heading > 0), axis=0)
    # A path that has swept over a weak singularity stays wrong, though it looks smooth again.
    worst = lax.cummax(jnp.where(rows.found, rows.error * sigma**2, 0))
    worst += jnp.where(converged, tail, 0)[None]
    # A column that has turned back towards the caustic has gone round a focus.
    heading = lax.cummin(_below(1, jnp.where(rows.found, rows.heading, 1)))

    def between(problem: Problem, given: Any, sigma: np.ndarray) -> Landing:
        columns, even, worst, heading, converged = given
        weights = real(chebyshev.synthesis(2 * sigma**2 - 1, _STEPS + 1) @ series)
        excess, lean, stride = (matmul(weights, each) for each in even)
        share, squares = _nodes(problem, columns, sigma).share, real(sigma[:, None] ** 2)
        launch = lax.complex(lean.real / jnp.sqrt(share * squares), 1 + lean.imag / share)
        above = np.searchsorted(_SIGMA[1:-1], sigma)
        error = worst[above] / jnp.maximum(squares, _SIGMA[1].item() ** 2)
        offset, found = ON_CAUSTIC + excess * (1 / squares), lax.broadcast(converged, sigma.shape)
        return Landing(launch, offset, error, stride / squares, heading[above], found)

    even = excess, lean, rows.stride * sigma**2
    return _on_wanted_nodes(problem, between, (columns, even, worst, heading, converged))


@compiled
def _polish(given: Any, nodes: Landing) -> Landing:
    """Shoot a ray to each node that is not found yet. Its error and heading can only worsen."""
    problem, scene, columns, (rows, rate) = given

    def guesses(problem: Problem, given: Any, sigma: np.ndarray) -> Any:
        (columns, launch, rate), row = given, np.searchsorted(_SIGMA[:-1], sigma)
        near = launch[np.maximum(row[:, None] + np.arange(1 - _LONG, 1), 0)]
        guess = _jax.einsum("nr,nrc->nc", _stencil(sigma, row, _LONG), near)
        steps = jnp.broadcast_to(real(row[:, None]), guess.shape)
        return _nodes(problem, columns, sigma), guess, rate[row - 1], steps

    def shoot(node: Node, launch: Array, rate: Array, steps: Array, old: Landing) -> Landing:
        guess = shooting.straight(scene, jnp.where(old.found, jnp.nan, launch), rate)
        busy = _jax.any_member(jnp.isfinite(guess.launch).any())
        new = lax.cond(busy, lambda: shooting.find_rays(scene, node, guess, steps)[1], lambda: old)
        error, heading = jnp.maximum(new.error, old.error), jnp.minimum(new.heading, old.heading)
        return select(old.found, old, new._replace(error=error, heading=heading))

    wanted = _on_wanted_nodes(problem, guesses, (columns, _below(1j, rows.launch), rate))
    return _jax.in_blocks(shoot, *wanted, nodes, size=shooting.BLOCK)


def _on_wanted_nodes(problem: Problem, function: Any, columns: Any) -> Any:
    """`function` below the caustic, column by column: the mesh, then the scaled displacement."""

    def part(which: slice, sigma: np.ndarray) -> Any:
        values = function(problem, jax.tree.map(lambda a: a[..., which], columns), sigma[1:])
        return jax.tree.map(jnp.transpose, values)

    mesh = part(slice(len(problem.start.x)), displacement.mesh_sigma(problem.num_v))
    return jax.tree.map(
        jnp.append, mesh, part(slice(len(problem.start.x), None), displacement.SIGMA)
    )


def _hold(rows: Landing) -> Float[Array, "2 rows columns"]:
    """Along and across, from the caustic down. A lost node keeps the last value above it."""
    number = np.arange(1, len(rows.found) + 1, dtype=np.int32)[:, None]
    last = _below(0, lax.cummax(jnp.where(rows.found, number, 0)))
    held = jnp.take_along_axis(_below(ON_CAUSTIC, rows.offset), last, axis=0)
    return jnp.stack([held.real, held.imag])


def _combine(weights: Array, values: Array) -> Array:
    return functools.reduce(jnp.add, (weights[k] * values[k] for k in range(_LONG)))


def _stencil(sigma: np.ndarray, last: np.ndarray, size: int) -> Float[Array, "points long"]:
    """Weights of the `_LONG` rows that end with `last`, of which at most `size` are used."""
    near = [_SIGMA[max(row + 1 - size, 0) : row + 1] for row in last]
    weights = (polynomial_weights(a, b) if a[-1] else [1] for a, b in zip(near, sigma, strict=True))
    return real(np.array([np.pad(each, (_LONG - len(each), 0)) for each in weights]))


def _below(first: Any, rows: Array) -> Array:
    """Put the caustic's own row, which is constant, on top."""
    return jnp.pad(rows, ((1, 0), (0, 0)), constant_values=first)
