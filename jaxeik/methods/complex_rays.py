"""`ComplexRays`: the exact continuation of an analytic caustic in an analytic medium."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeik._jax import Closure, at_least, epsilon, real, scan
from jaxeik._jax.complexify import obstacle
from jaxeik.caustic.table import Frame
from jaxeik.errors import check_count
from jaxeik.media.medium import Medium
from jaxeik.methods import displacement, shooting
from jaxeik.methods.base import Mesh, Method, Problem, Scheme
from jaxeik.methods.shooting import Hit, Scene, Target
from jaxeik.numerics.chebyshev import ClenshawCurtis
from jaxeik.numerics.spectral import Basis
from jaxeik.status import Status

TOLERANCE = Method.tolerance
_LEADING = 1j * displacement.ACROSS_ON_CAUSTIC
_MAX_SURPRISE = 0.5  # in steps of the scan; a root further from its forecast may be another


class ComplexRays(Method):
    """Reach each node by a complex ray, tangent to the caustic at a complex parameter.

    Nothing is regularised and the columns are independent, so the result is exact but for
    rounding. The curve and the index must be analytic formulas: no `abs` of a real number,
    `where`, `maximum` or grid. A column ends at a focus, a fold or a branch point.

    Args:
        num_points: the Chebyshev points along each ray and each path to one. None is 17 in a
            uniform medium and 25 in others. More reach closer to a singularity. Static under jit.
        max_nodes: the columns, besides the mesh's, on which `eikonal` and `field` rest. Fewer are
            quicker, and leave the mesh as it is. Static under jit.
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
        return Scheme((), lambda state, _: (state, ()), np.arange(1))

    def mesh(self, problem: Problem, result: Any) -> Mesh:
        start, num_v, num_u = problem.start, problem.num_v, len(problem.start.x)
        if problem.curve is None or not_analytic(problem.curve, problem.medium):
            blank = jnp.full((num_v, num_u), jnp.nan)
            return Mesh(blank, blank, {}, blank, status=Status.NOT_ANALYTIC)
        index = problem.medium.source if isinstance(problem.medium.source, Closure) else None
        rule = ClenshawCurtis(self.num_points or (17 if index is None else 25))
        scene = Scene(problem.curve, index, problem.table.side, rule)
        on_chart, on_mesh = _solve_nodes(problem, scene, self.max_nodes | 1)

        local = jnp.stack([on_mesh.local.real, on_mesh.local.imag])
        dx, dy = displacement.to_plane(local, start, problem.table.side, problem.v_max)
        squares = real(displacement.mesh_sigma(num_v)[1:, None] ** 2)
        error = on_mesh.error * squares * displacement.unit(start, problem.v_max)[None]
        rows = _below(_LEADING, on_chart)
        return Mesh(
            x=start.x[None] + _below(0, squares * dx),
            y=start.y[None] + _below(0, squares * dy),
            error=lax.stop_gradient(_below(0, error)),
            sound=_below(True, on_mesh.trusted),
            displacement=jnp.stack([rows.real, rows.imag]),
            regularisation={},
        )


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


class _Nodes(NamedTuple):
    """Rows below the caustic. `local` is the chart's along + i across."""

    local: jax.Array
    error: jax.Array
    trusted: jax.Array


def _solve_nodes(problem: Problem, scene: Scene, num_columns: int) -> tuple[jax.Array, _Nodes]:
    """Scan the chart's rows down all columns, then aim at the mesh's rows from between them."""
    num_v, num_u = problem.num_v, len(problem.start.x)
    extra = problem.table.at_lazutkin(Basis(num_columns, problem.table.closed).nodes)
    columns = jax.tree.map(lambda *parts: jnp.concatenate(parts), problem.start, extra)
    rows, row_share = _targets(problem, scene, columns, displacement.SIGMA[1:])
    nodes, share = _targets(problem, scene, problem.start, displacement.mesh_sigma(num_v)[1:])
    frozen = lax.stop_gradient(scene)

    scanned, alive = _scan_depths(frozen, lax.stop_gradient(rows))
    guide, guide_rows, guide_share = jax.tree.map(
        lambda a: a[:, :num_u], (scanned, rows, row_share)
    )
    next_row = displacement.next_rows(num_v)[1:] - 1
    guess = jnp.where(alive[next_row, :num_u], _between_rows(guide.launch, num_v), jnp.nan)
    hit = shooting.in_blocks(
        lambda *a: shooting.aim(frozen, *a), lax.stop_gradient(nodes), guess, guide.rate[next_row]
    )
    landed = _sound(hit, guess, real(next_row[:, None] + 1.0))

    # The chart's columns and the mesh's nodes get their derivatives in one pass.
    chart_part = jax.tree.map(lambda a: a[:, num_u:], (rows, scanned, alive))
    joined = jax.tree.map(lambda a, b: jnp.append(a, b), chart_part, (nodes, hit, landed))
    chart_points, points = jnp.split(_differentiable(scene, *joined), [chart_part[2].size])
    chart_hit = chart_part[1]._replace(point=chart_points.reshape(-1, num_columns))
    on_chart, _ = _local(chart_hit, chart_part[0], row_share[:, num_u:], chart_part[2])
    local, error = _local(hit._replace(point=points.reshape(-1, num_u)), nodes, share, landed)

    # A path that has swept over a weak singularity stays wrong, though it looks smooth again.
    _, earlier = _local(guide, guide_rows, guide_share, alive[:, :num_u])
    earlier = lax.cummax(_below(0, earlier) * real(displacement.SIGMA[:, None] ** 2))[next_row]
    error = jnp.maximum(error, earlier / real(displacement.mesh_sigma(num_v)[1:, None] ** 2))
    # A column that has turned back towards the caustic has gone round a focus.
    forward = jnp.cumsum(guide.heading.real <= 0, axis=0) == 0
    trusted = landed & (hit.heading.real > 0) & _below(True, forward)[next_row]
    return on_chart, _Nodes(local, error, trusted & (error <= TOLERANCE * jnp.abs(local)))


def _targets(
    problem: Problem, scene: Scene, frame: Frame, sigma: np.ndarray
) -> tuple[Target, jax.Array]:
    """The targets, shape (rows, columns), and the share of each one's sigma^2 that is wanted.

    Rounding grows as the angle chi falls to zero, so the shallowest nodes are aimed deeper.
    """
    deepest = jnp.cbrt(3 * frame.curvature * problem.v_max)  # chi, to leading order
    nearby = jnp.maximum(deepest / 4, frame.curvature * problem.table.length / 50)
    wanted = real(sigma[:, None]) * deepest[None]
    chi = at_least(wanted, lax.stop_gradient(jnp.minimum(2 * epsilon() ** 0.25, nearby))[None])
    length = chi / (frame.curvature * frame.index)[None]
    velocity = jax.jvp(scene.curve, (frame.t,), (jnp.ones_like(frame.t),))[1]
    speed = velocity[:, 0] * frame.tangent_x + velocity[:, 1] * frame.tangent_y
    fields = frame.x, frame.y, frame.tangent_x, frame.tangent_y, frame.index, frame.t
    feet = [jnp.broadcast_to(field, chi.shape) for field in fields]
    span = lax.stop_gradient(length) / lax.stop_gradient(speed)[None]
    return Target._make([*feet, span, length, chi**2 / 3]), (wanted / chi) ** 2


def _scan_depths(scene: Scene, rows: Target) -> tuple[Hit, jax.Array]:
    """Follow each column's root down from the caustic, where it is i, while it is sound."""

    def step(carry: Any, inputs: Any) -> tuple[Any, tuple[Hit, jax.Array]]:
        (recent, rate), (row, target) = carry, inputs
        guess = 4 * (recent[3] + recent[1]) - 6 * recent[2] - recent[0]
        hit = shooting.aim(scene, target, guess, rate)
        alive = _sound(hit, guess, row)
        launch = jnp.where(alive, hit.launch, jnp.nan)
        # The first root gives the slope, and so a history to extrapolate from.
        line = 1j + real(np.arange(-2, 1)[:, None]) * (launch - 1j)[None]
        history = jnp.where(row == 1, line, recent[1:])
        return (jnp.concatenate([history, launch[None]]), hit.rate), (hit, alive)

    recent = jnp.full((4, rows.x.shape[1]), 1j, jnp.result_type(complex))
    return scan(step, (recent, 1j * recent[0]), (real(np.arange(1, displacement.NUM_ROWS)), rows))


def _sound(hit: Hit, guess: jax.Array, row: jax.Array) -> jax.Array:
    near = jnp.abs(hit.launch - guess) * row <= _MAX_SURPRISE * jnp.abs(hit.launch)
    return near & (hit.error <= TOLERANCE * jnp.abs(hit.point))


def _between_rows(launch: jax.Array, num_v: int) -> jax.Array:
    """Interpolate from the chart's rows to the mesh's. The real part is odd in sigma."""
    launch = _below(1j, jnp.where(jnp.isfinite(launch), launch, 0))
    odd = displacement.to_mesh_rows(launch.real * real(displacement.SIGMA[:, None]), num_v)[1:]
    even = displacement.to_mesh_rows(launch.imag, num_v)[1:]
    sigma = real(displacement.mesh_sigma(num_v)[1:, None])
    return lax.complex(odd / sigma**3, even / sigma**2)


def _differentiable(scene: Scene, target: Target, hit: Hit, sound: jax.Array) -> jax.Array:
    """The points with their derivatives. A failed node copies a sound one, to keep NaN out."""
    inputs = jax.tree.map(
        lambda a: jnp.where(sound, a, a[sound.argmax()]), (target, hit.launch, hit.point)
    )
    return shooting.implicit(scene, *inputs)[1]


def _local(
    hit: Hit, target: Target, share: jax.Array, sound: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The chart's values and their error. A failed node keeps the last sound value above it."""
    scale = 3 ** (1 / 6) / jnp.sqrt(target.depth)
    excess = jnp.where(sound, hit.point, 0) * scale - _LEADING
    size = jnp.abs(lax.stop_gradient(excess))
    # Where the aim was deeper, the excess over the leading term shrinks with sigma^2.
    error = share * (hit.error * scale + (1 - share) * size * jnp.minimum(3 * size, 1))
    row = np.arange(1, len(sound) + 1, dtype=np.int32)[:, None]
    last = lax.cummax(jnp.where(sound, row, 0))
    local = _LEADING + jnp.take_along_axis(_below(0, share * excess), last, axis=0)
    return local, lax.stop_gradient(jnp.where(sound, error, jnp.abs(lax.stop_gradient(local))))


def _below(first: Any, rows: jax.Array) -> jax.Array:
    """Put the caustic's own row, which is constant, on top."""
    return jnp.pad(rows, ((1, 0), (0, 0)), constant_values=first)
