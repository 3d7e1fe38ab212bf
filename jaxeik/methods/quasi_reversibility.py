"""`QuasiReversibility`: the scheme of the paper's section 4, as published."""

import functools
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxeik.errors import check_count
from jaxeik.methods import chart
from jaxeik.methods.angle_march import rough_march
from jaxeik.methods.base import Mesh, Method, Problem, scan
from jaxeik.numerics.kernel import KernelSmoother, default_mu, kernel
from jaxeik.numerics.transforms import matmul, real
from jaxeik.status import Status, first_failure

TOLERANCE = 1.0  # the largest trusted error, as a fraction of the column's depth at v_max

_MAX_COLUMNS = 2048
_MAX_REACH = 1e6  # in sizes of the problem; beyond it the march has overflowed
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
    ):
        self.lam = self._parameter("lam", lam)
        self.mu = self._parameter("mu", mu)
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
        close = (error <= TOLERANCE * depth[None]) & (reference.error <= _sure(reference))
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
        start, track = problem.start, problem.track
        num_u = len(start.x)
        u_step, v_step = track.length / (num_u - 1), problem.v_max / (problem.num_v - 1)
        first = jnp.stack([start.x, start.y])
        normal = track.side * jnp.stack([-start.tangent_y, start.tangent_x])
        second = first + normal * (chart.ACROSS_ON_CAUSTIC * chart.unit(start, v_step))[None]

        # The mollifier is diagonal in the eigenvectors of R'R, which no caustic changes.
        size = num_u - track.closed
        modes, stiffness = map(real, _mollifier_modes(size, track.closed))
        damping = 1 / (1 + self.xi * (v_step / u_step) / u_step**3 * stiffness)
        slopes = matmul(self._derivative(size, track.closed), modes).T
        reach = lax.stop_gradient(
            _MAX_REACH * (jnp.abs(second).max() + problem.v_max / start.index.min())
        )
        refuge = start.x[:size], start.y[:size]

        def step(carry: Any, _: Any) -> tuple[Any, jax.Array]:
            point, spectrum = carry
            a, b = matmul(spectrum, slopes) / track.length
            index = problem.medium.local_or(*point, refuge)[0].index
            f = track.side * viscous_factor(self.nu, index**2 * (a**2 + b**2))
            push = jnp.clip(v_step * jnp.stack([-b / f, a / f]), -reach, reach)
            spectrum = (spectrum + matmul(push, modes)) * damping[None]
            point = matmul(spectrum, modes.T)
            return (point, spectrum), point

        carry = second[:, :size], matmul(second[:, :size], modes)
        rest = scan(step, carry, np.arange(problem.num_v - 2))[..., np.arange(num_u) % size]
        x, y = (jnp.concatenate([first[i, None], second[i, None], rest[:, i]]) for i in range(2))
        return x, y, ~(jnp.abs(x[-1]).max() + jnp.abs(y[-1]).max() < 1e-3 * reach)

    def _derivative(self, size: int, closed: bool) -> jax.Array:
        """The paper's D for a curve of length 1."""
        if not closed:
            return KernelSmoother(size, self.lam, self.mu).differentiation_matrix()
        lags = real(np.arange(size)[:, None] / size + np.arange(-_IMAGES, _IMAGES)[None]) / self.mu
        value, slope = (jnp.fft.rfft(kernel(lags, order).sum(axis=1)) for order in range(2))
        column = jnp.fft.irfft(slope / (self.lam + value), size) / self.mu
        return column[np.subtract.outer(np.arange(size), np.arange(size)) % size]


def viscous_factor(nu: jax.Array, square: jax.Array) -> jax.Array:
    """The paper's P(nu, rho) at rho^2 = `square`: sqrt(1 - rho^2), kept positive for all rho."""
    sin = jnp.sin(nu)
    knee = 1 / (1 + sin**2)
    below = square <= knee
    root = jnp.sqrt(jnp.where(below, 1 - square, square - 1 + sin**2))
    return jnp.where(below, root, sin / (jnp.sqrt(jnp.where(below, knee, square)) + root))


def _sure(reference: Mesh) -> jax.Array:
    """The error up to which the reference is good enough to judge by."""
    return 0.3 * jnp.hypot(reference.x - reference.x[:1], reference.y - reference.y[:1])


@functools.lru_cache(maxsize=8)
def _mollifier_modes(size: int, closed: bool) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvectors, as columns, and the eigenvalues of R'R for a unit step."""
    identity = np.eye(size)
    second = np.roll(identity, 1, axis=1) - 2 * identity + np.roll(identity, -1, axis=1)
    if not closed:
        second[0] = np.pad([2, -5, 4, -1], (0, size - 4))
        second[-1] = second[0, ::-1]
    # From R itself: forming R'R would bury its small eigenvalues in rounding.
    _, singular, modes = np.linalg.svd(second)
    return modes.T, singular**2
