"""`solve`, the one entry point."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxeik import trust
from jaxeik._jax import Closure, compiled, in_chunks, mask_gradient, real, scalar
from jaxeik.caustic.caustic import Caustic
from jaxeik.caustic.table import CurveTable, Frame
from jaxeik.depth import choose_depth
from jaxeik.errors import InputError, check_count, check_positive, is_concrete
from jaxeik.media.medium import Medium
from jaxeik.methods.angle_march import AngleMarch, rough_march
from jaxeik.methods.base import Mesh, Method, Problem
from jaxeik.methods.complex_rays import not_analytic
from jaxeik.solution import Solution
from jaxeik.status import Status, first_failure

MAX_SIDE = 100_000
MAX_NODES = 20_000_000

_TOLERANCE_FOR_POINTS = 0.05  # they seldom fix a shadow to the 1% that is asked of a formula
_DEFAULT_METHOD = AngleMarch()


def solve(
    caustic: Caustic,
    v_max: ArrayLike | None = None,
    num_u: int = 101,
    num_v: int = 91,
    method: Method = _DEFAULT_METHOD,
) -> Solution:
    """Continue the eikonal w = u + iv from a caustic into its shadow.

    Args:
        caustic: the curve and its medium.
        v_max: the depth, in travel time: a wave of wave number k has decayed there by
            exp(-k v_max). None finds a depth that can be trusted, and passes no derivative.
        num_u: the mesh's columns, even in u from end to end. Static under jit.
        num_v: the mesh's rows, even in v from 0 to v_max. Static under jit.
        method: `AngleMarch()`, `QuasiReversibility()` or `ComplexRays()`.

    Returns:
        The points where w = u + iv, each with its error. Under a trace bad input does not
        raise: read `status`.
    """
    _check(caustic, num_u, num_v, method)
    fault = not_analytic(caustic.curve, caustic.index) if method.needs_curve else None
    if fault and is_concrete(caustic, v_max):
        raise InputError(fault)

    def solve_to(v_max: Any, method: Method) -> Solution:
        # Without the formula, one compiled program serves every curve.
        curve = caustic.curve if method.needs_curve else None
        inputs = caustic._table, caustic._plausible, caustic.index, curve, v_max, method
        run = functools.partial(
            _solve, num_u=int(num_u), num_v=int(num_v), untraced=False, gated=False
        )
        if not is_concrete(inputs):
            return in_chunks(run, functools.partial(run, gated=True), *inputs)[0]
        # Outside a trace, what is seldom needed is compiled only when it is.
        solution, unfinished = run(*inputs, untraced=True)
        if unfinished is None or (is_concrete(unfinished) and not np.asarray(unfinished)):
            return solution
        return run(*inputs)[0]

    if v_max is None:
        v_max = choose_depth(caustic, lambda depth: solve_to(depth, _DEFAULT_METHOD).valid)
    else:
        check_positive("v_max", v_max)
    solution = solve_to(scalar("v_max", v_max), method)
    # Nothing else holds it yet, and `dataclasses.replace` would add a tenth to a warm solve.
    object.__setattr__(solution, "_table", caustic._table)
    object.__setattr__(solution, "_medium", caustic.index)
    return solution


def _check(caustic: Any, num_u: Any, num_v: Any, method: Any) -> None:
    if not isinstance(caustic, Caustic):
        raise InputError(
            f"solve takes a Caustic, not this {type(caustic).__name__}; make one with "
            "Caustic.from_function or Caustic.from_samples"
        )
    if np.ndim(caustic.status):
        raise InputError("this Caustic is a batch; solve it with jax.vmap or sweep")
    if not isinstance(method, Method):
        raise InputError(f"method must be an object such as AngleMarch(), not {method!r}")
    check_mesh(num_u, num_v)


def check_mesh(num_u: Any, num_v: Any) -> None:
    check_count("num_u", num_u, 2, MAX_SIDE)
    check_count("num_v", num_v, 2, MAX_SIDE)
    if int(num_u) * int(num_v) > MAX_NODES:
        raise InputError(
            f"a mesh of {num_u:,} by {num_v:,} is over the limit of {MAX_NODES:,} nodes; "
            "use a coarser one, and Solution.eikonal between its nodes"
        )


@compiled
def _solve(
    track: CurveTable,
    plausible: CurveTable | None,
    medium: Medium,
    curve: Closure | None,
    v_max: jax.Array,
    method: Method,
    *,
    num_u: int,
    num_v: int,
    untraced: bool,
    gated: bool,
) -> tuple[Solution, jax.Array | None]:
    refusal = first_failure(
        (track.status != Status.SUCCESS, track.status),
        (~((v_max > 0) & jnp.isfinite(v_max) & method.in_range()), Status.BAD_PARAMETER),
        (curve is not None and not_analytic(curve, medium) is not None, Status.NOT_ANALYTIC),
    )
    sound = refusal == Status.SUCCESS
    if gated:  # only derivatives need it, and it keeps a batch from sharing its set-up
        track, medium, curve, v_max, method = mask_gradient(
            sound, (track, medium, curve, v_max, method)
        )
    fractions = np.linspace(0, 1, num_u)
    start = track.at_time(fractions)
    if track.closed:  # the last column is the first again, to the last bit
        periodic = [field.at[-1].set(field[0]) for field in start[:6]]
        start = Frame._make([*periodic, *start[6:]])
    problem = Problem(track, medium, curve, start, v_max, num_v, untraced=untraced)
    if plausible is not None:
        problem = dataclasses.replace(problem, tolerance=_TOLERANCE_FOR_POINTS)
    mesh = method.march(problem)
    fit = None
    if plausible is not None:
        fit = _scatter(plausible, problem)
    error, valid, status = trust.judge(problem, mesh, fit, method.can_fold)
    solution = Solution(
        u=jnp.where(sound, track.length, jnp.nan) * real(fractions),
        v=v_max * real(np.linspace(0, 1, num_v)),
        x=jnp.where(sound, mesh.x, jnp.nan),
        y=jnp.where(sound, mesh.y, jnp.nan),
        error=jnp.where(sound, error, jnp.inf),
        valid=valid & sound,
        status=jnp.where(sound, status, refusal),
        regularisation=mesh.regularisation,
        method=type(method).__name__,
        _chart=mesh.chart,
        # `solve` puts these two in, which saves a copy of each.
        _table=None,  # type: ignore[arg-type]
        _medium=None,  # type: ignore[arg-type]
    )
    return solution, mesh.unfinished


def _scatter(plausible: CurveTable, problem: Problem) -> trust.Scatter:
    """March the best fit and its plausible rivals alike, so that the march's own error cancels."""
    plausible, problem = lax.stop_gradient((plausible, problem))
    num_v, num_u = trust.SCATTER_SHAPE

    def march(track: CurveTable) -> Mesh:
        start = track.at_time(np.linspace(0, 1, num_u))
        return rough_march(Problem(track, problem.medium, None, start, problem.v_max, num_v))

    return trust.scatter(
        jax.vmap(march)(plausible), plausible, (problem.num_v, len(problem.start.u))
    )
