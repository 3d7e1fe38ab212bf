"""`QuasiReversibility`: the scheme of the paper's section 4, as published."""

import functools
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxeik._jax import (
    at_least,
    block_product,
    confine,
    einsum,
    epsilon,
    matmul,
    real,
)
from jaxeik.errors import check_count
from jaxeik.methods import chart
from jaxeik.methods.angle_march import rough_march
from jaxeik.methods.base import Mesh, Method, Problem, scan
from jaxeik.numerics.definite import solve_blocks
from jaxeik.numerics.kernel import default_mu, kernel
from jaxeik.numerics.mirror import Mirror, butterfly
from jaxeik.status import Status, first_failure

TOLERANCE = 1.0  # the largest trusted error, as a fraction of the column's depth at v_max

_MAX_COLUMNS = 2048
_MAX_REACH = 1e6  # of a step, in sizes of the problem, so that an overflow stays finite
_BACKWARDS = np.array([1.0, -1.0])[:, None, None]
_IMAGES = 40  # periods on each side in the periodic kernel


class QuasiReversibility(Method):
    """The paper's scheme: explicit steps in v, each smoothed in u. It is qualitative.

    A step solves (I + xi vstep R'R) z_new = z + vstep i (D z) / f, where R takes second
    differences, D is the kernel smoother's derivative, and f = P(nu, n |D z|) sgn(curvature).
    The result depends on the origin, the units and the mesh. On a closed caustic, which the
    paper does not treat, D and R are periodic. `error` is measured against an angle march.

    Args:
        lam: the smoothing in D.
        mu: the width of D's kernel as a fraction of the length; None is the paper's formula.
        nu: the artificial viscosity, at most pi / 2.
        xi: the strength of the mollifier. The march overflows if it is too small.
    """

    lam: jax.Array
    mu: jax.Array | None
    nu: jax.Array
    xi: jax.Array

    bounds: ClassVar[dict[str, float]] = {
        "lam": math.inf,
        "mu": math.inf,
        "nu": math.pi / 2,
        "xi": math.inf,
    }

    def __init__(
        self,
        lam: ArrayLike = 0.005,
        mu: ArrayLike | None = None,
        nu: ArrayLike = 0.5,
        xi: ArrayLike = 0.9,
    ) -> None:
        self.lam = self._parameter("lam", lam)
        self.mu = None if mu is None else self._parameter("mu", mu)
        self.nu = self._parameter("nu", nu)
        self.xi = self._parameter("xi", xi)

    def explicit(self, num_u: int) -> "QuasiReversibility":
        mu = default_mu(num_u) if self.mu is None else self.mu
        return QuasiReversibility(self.lam, mu, self.nu, self.xi)

    def march(self, problem: Problem) -> Mesh:
        num_u = len(problem.start.x)
        check_count("num_u, for QuasiReversibility,", num_u, 5, _MAX_COLUMNS)
        method = self.explicit(num_u)
        x, y, overflowed = method._rows(problem)

        reference = rough_march(lax.stop_gradient(problem))
        error = jnp.sqrt((x - reference.x) ** 2 + (y - reference.y) ** 2) + reference.error
        depth = jnp.hypot(reference.x[-1] - reference.x[0], reference.y[-1] - reference.y[0])
        close = (error <= TOLERANCE * depth[None]) & reference.trusted
        return Mesh(
            x=x,
            y=y,
            error=lax.stop_gradient(error),
            trusted=close,
            chart=None,
            regularisation={name: real(getattr(method, name)) for name in self.bounds},
            status=first_failure((overflowed, Status.OVERFLOW)),
        )

    def _rows(self, problem: Problem) -> tuple[jax.Array, jax.Array, jax.Array]:
        start, track, medium = problem.start, problem.track, problem.medium
        mirror = Mirror(len(start.x), track.closed)
        u_step, v_step = track.length / (mirror.count - 1), problem.v_max / (problem.num_v - 1)
        depth = track.side * chart.ACROSS_ON_CAUSTIC * chart.unit(start, v_step)
        second = jnp.stack([start.x - depth * start.tangent_y, start.y + depth * start.tangent_x])
        size = lax.stop_gradient(jnp.abs(second).max() + problem.v_max / start.index.min())

        # The mollifier is diagonal in the eigenvectors of R'R, whatever the caustic.
        modes = _mollifier_modes(mirror)
        analysis, synthesis, stiffness = map(real, (modes.analysis, modes.folded, modes.stiffness))
        damping = 1 / (1 + self.xi * (v_step / u_step) / u_step**3 * stiffness[:, None])
        derivative = self._derivative(mirror, real(modes.vectors))
        synthesis = jnp.concatenate([synthesis, derivative], axis=2)  # a row beside its slopes
        mollify = _mollifier(analysis, damping, synthesis, problem.untraced)
        refuge = start.x[mirror.halves][:, None], start.y[mirror.halves][:, None]

        per_length = 1 / track.length
        stride = track.side * v_step * per_length * real(_BACKWARDS)

        @functools.partial(jax.checkpoint, prevent_cse=False)  # quicker than keeping its values
        def step(state: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            row, slopes = jnp.split(state, 2, axis=2)
            # On the last half, which is held backwards, these are minus the slopes.
            a, b = jnp.split(butterfly(slopes), 2, axis=1)
            index = start.index[0]
            if not medium.uniform:
                x, y = jnp.split(butterfly(row), 2, axis=1)
                index = medium.local_or(x, y, refuge)[0].index
            gain = _over_viscosity(self.nu, (index * per_length) ** 2 * (a**2 + b**2))
            push = jnp.where(np.array([True, False])[None, :, None], -b, a) * (gain * stride)
            push = confine(push, -_MAX_REACH * size, _MAX_REACH * size)
            return mollify(row + butterfly(push) / 2), row

        spectrum = matmul(butterfly(second[:, mirror.halves].swapaxes(0, 1)) / 2, analysis)
        rows = scan(step, matmul(spectrum, synthesis), np.arange(problem.num_v - 1))
        x, y = (
            jnp.concatenate([on_caustic[None], mirror.unfold(rows[:, :, c])])
            for c, on_caustic in enumerate((start.x, start.y))
        )
        return x, y, ~(jnp.abs(rows[-1]).max() < 10 * size)

    def _derivative(self, mirror: Mirror, vectors: jax.Array) -> jax.Array:
        """From a spectrum to the paper's D z on the first half of a curve of length 1."""
        images = np.arange(-_IMAGES, _IMAGES) if mirror.periodic else np.zeros(1)
        assert self.mu is not None
        lags = real(np.linspace(0, 1, mirror.count)[: mirror.size, None] + images) / self.mu
        value, slope = (kernel(lags, order).sum(axis=1) for order in range(2))
        # Below this, lam is lost in the kernel's rounding, and the factorisation fails.
        lam = at_least(self.lam, 4 * epsilon() * lax.stop_gradient(jnp.abs(value).sum()))
        matrix = mirror.toeplitz(value, odd=False) * real(2 * mirror.scale)[None, :, None]
        matrix += lam * real(np.eye(len(mirror.scale))[None])
        weights = solve_blocks(matrix, vectors)
        return einsum("pji,pik->pkj", mirror.toeplitz(slope, odd=True) / self.mu, weights)


def _mollifier(
    analysis: jax.Array, damping: jax.Array, synthesis: jax.Array, alone: bool
) -> Callable[[jax.Array], jax.Array]:
    """One matrix is quickest for a caustic alone. A batch can share its two outer factors."""
    if alone:
        return block_product(matmul(analysis * damping, synthesis))
    analyse, synthesise = block_product(analysis), block_product(synthesis)
    return lambda row: synthesise(analyse(row) * damping)


def _over_viscosity(nu: jax.Array, square: jax.Array) -> jax.Array:
    """1 / P(nu, rho) at rho^2 = `square`. P is sqrt(1 - rho^2), kept positive for all rho."""
    sin = jnp.sin(nu)
    knee = 1 / (1 + sin**2)
    below = square <= knee
    root = jnp.sqrt(jnp.where(below, 1 - square, square - 1 + sin**2))
    above = jnp.sqrt(jnp.where(below, knee, square)) + root
    return jnp.where(below, 1, above) / jnp.where(below, root, sin)


class _Modes(NamedTuple):
    """The eigenvectors of R'R for a unit step, even and odd ones apart."""

    vectors: np.ndarray  # as columns, in the mirror's unit vectors
    stiffness: np.ndarray  # their eigenvalues
    analysis: np.ndarray  # from the even and odd parts on the first half to a spectrum
    folded: np.ndarray  # from a spectrum to the first half


@functools.lru_cache(maxsize=8)
def _mollifier_modes(mirror: Mirror) -> _Modes:
    identity = np.eye(mirror.size)
    second = np.roll(identity, 1, axis=1) - 2 * identity + np.roll(identity, -1, axis=1)
    if not mirror.periodic:
        second[0] = np.pad([2, -5, 4, -1], (0, mirror.size - 4))
        second[-1] = second[0, ::-1]
    # From R itself: forming R'R would bury its small eigenvalues in rounding.
    _, singular, rows = np.linalg.svd(second @ mirror.embedding, full_matrices=False)
    vectors = rows.swapaxes(1, 2)
    folded = (mirror.embedding @ vectors).swapaxes(1, 2)[..., mirror.halves[0]]
    return _Modes(vectors, singular**2, 2 * mirror.scale[:, None] * vectors, folded)
