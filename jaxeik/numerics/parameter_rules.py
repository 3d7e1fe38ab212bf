"""Rules that choose the kernel smoother's lam and mu, the paper's Appendix C.3 and C.4.

They are set-up steps: they take concrete numbers and work on the host, always in float64.
"""

from collections.abc import Callable
from typing import Any, Literal, get_args

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxeik.errors import InputError, check_count, check_positive, is_concrete, warn
from jaxeik.numerics.kernel import default_mu, kernel_formula, least_lam, node_lags
from jaxeik.numerics.samples import as_number, as_samples

Rule = Literal["cross-validation", "discrepancy", "l-curve"]

_MAX_POINTS = 4_000  # the rules solve dense eigenvalue problems
_LAMS_PER_DECADE = 20
_SUSPECT_CORNER = 3.0
_MAX_WIDTH = 1e4  # of the kernel in node spacings; G + H loses its square in accuracy


def choose_lam(
    samples: ArrayLike,
    rule: Rule = "cross-validation",
    noise: float | None = None,
    mu: float | None = None,
) -> float:
    """Choose `KernelSmoother`'s lam from samples of shape (N,) or (N, d); columns share one lam.

    Args:
        rule: "cross-validation" minimises the generalised cross-validation score,
            |g - C g|^2 / trace(1 - C)^2. "discrepancy" makes the RMS of g - C g equal `noise`.
            "l-curve" takes the sharpest corner of log(penalty) against log(residual).
        noise: the standard deviation of the samples' errors, for "discrepancy" only.
        mu: the smoother's mu, a fraction of the interval's length; None is `default_mu`.
    """
    if rule not in get_args(Rule):
        raise InputError(f"rule must be one of {', '.join(get_args(Rule))}, not {rule!r}")
    if (rule == "discrepancy") != (noise is not None):
        raise InputError('give noise with rule="discrepancy", and with no other rule')
    _require_concrete(samples)
    dtype = jnp.result_type(float)  # the smoother's precision, which limits lam from below
    check_count("the number of samples", len(as_samples(samples)), 3, _MAX_POINTS)
    values = np.asarray(samples, float)
    mu = _width(len(values), mu)
    size = float(np.max(np.abs(values)))
    if size == 0:
        raise InputError("all samples are zero, so every lam gives the same fit: pick any")
    spectrum = _Spectrum(values / size, mu)
    # At the low end rounding takes over; at the high end the fit has shrunk to nothing.
    low = max(10 * least_lam(len(values), mu, dtype), 1e-4 * spectrum.eigenvalues[0])
    bounds = np.log([low, 1e4 * spectrum.eigenvalues[-1]])
    if noise is not None:
        return _match_noise(spectrum, _positive("noise", noise), size, bounds)
    if rule == "cross-validation":
        return _least(spectrum.cross_validation_score, bounds)
    return _corner(spectrum, bounds)


def a_priori_lam(num_points: int, noise: float, bound: float, mu: float | None = None) -> float:
    """The lam of the convergence theorem, N (noise / bound)^2 / (2 mu^3).

    The theorem leaves the constant open; 1/2 balances the two terms of its estimate.

    Args:
        noise: the paper's epsilon, a bound on the error of every sample.
        bound: the paper's E. With the interval scaled to length 1, the true function f obeys
            integral (f^2 / mu^4 + mu^4 f''''^2) <= 2 E^2 over the real line.
        mu: the smoother's mu, a fraction of the interval's length; None is `default_mu`.
    """
    ratio = _positive("noise", noise) / _positive("bound", bound)
    return num_points * ratio**2 / (2 * _width(num_points, mu) ** 3)


def smallest_rayleigh_quotient(num_points: int, mu: float | None = None) -> float:
    """The paper's S.R.Q.: the least mu^14 |f^(7)|^2 / |f|^2 among the smoother's possible fits."""
    from scipy.linalg import eigh, toeplitz

    check_count("num_points", num_points, 3, _MAX_POINTS)
    mu = _width(num_points, mu)
    if (num_points - 1) * mu > _MAX_WIDTH:
        raise InputError(
            f"mu = {mu:.3g} is too wide for float64 to tell the kernels apart: lower it"
        )
    x = node_lags(num_points, mu)
    gram = toeplitz(7 * kernel_formula(x, 0, np) - x * kernel_formula(x, 1, np))
    rough = toeplitz(7 * kernel_formula(x, 6, np) + x * kernel_formula(x, 7, np))
    # The symbol of the paper's G falls like t^-16, beyond float64, but that of G + H only like
    # t^-2. If H c = s G c, then H c = s / (1 + s) (G + H) c.
    share = eigh(-rough, gram - rough, eigvals_only=True, subset_by_index=(0, 0))[0]
    return float(share / (1 - share))


def choose_mu(num_points: int) -> float:
    """The mu, a fraction of the length, at which the S.R.Q. is least; `default_mu` is near it."""
    from scipy.optimize import minimize_scalar

    guess = default_mu(num_points)
    found = minimize_scalar(
        lambda mu: smallest_rayleigh_quotient(num_points, mu),
        bounds=(guess / 2, 1.5 * guess),
        method="bounded",
        options={"xatol": 1e-8},
    )
    return float(found.x)


class _Spectrum:
    """The eigenvalues of A, and the samples' sum of squares along each eigenvector."""

    def __init__(self, samples: np.ndarray, mu: float) -> None:
        from scipy.linalg import toeplitz

        count = len(samples)
        eigenvalues, vectors = np.linalg.eigh(toeplitz(kernel_formula(node_lags(count, mu), 0, np)))
        self.eigenvalues = np.maximum(eigenvalues, 0)
        self.power = np.sum((vectors.T @ samples.reshape(count, -1)) ** 2, axis=1) / samples.size

    def removed(self, lam: float) -> np.ndarray:
        """The eigenvalues of 1 - C."""
        return lam / (lam + self.eigenvalues)

    def mean_square_residual(self, lam: float) -> float:
        return self.power @ self.removed(lam) ** 2

    def cross_validation_score(self, lam: float) -> float:
        return self.mean_square_residual(lam) / self.removed(lam).sum() ** 2

    def l_curve_curvature(self, lam: float) -> float:
        """The signed curvature of (log residual^2, log penalty), positive at the corner."""
        penalties = self.power * self.eigenvalues / (lam + self.eigenvalues) ** 2
        penalty = penalties.sum()
        decay = 2 * penalties @ self.removed(lam) / penalty  # -d log(penalty) / d log(lam)
        flatness = lam * penalty / self.mean_square_residual(lam)  # -1 / slope
        return flatness * (1 / decay - 1 - flatness) / (1 + flatness**2) ** 1.5


def _least(score: Callable[[float], float], bounds: np.ndarray) -> float:
    """The lam of least score: a scan of log(lam), as there are local minima, then a refinement."""
    from scipy.optimize import minimize_scalar

    grid = np.linspace(bounds[0], bounds[1], int(np.ptp(bounds) / np.log(10) * _LAMS_PER_DECADE))
    best = int(np.argmin([score(lam) for lam in np.exp(grid)]))
    around = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = minimize_scalar(lambda log: score(np.exp(log)), bounds=around, method="bounded")
    return float(np.exp(found.x))


def _corner(spectrum: _Spectrum, bounds: np.ndarray) -> float:
    lam = _least(lambda lam: -spectrum.l_curve_curvature(lam), bounds)
    if spectrum.l_curve_curvature(lam) <= 0:
        raise InputError('the L-curve of these samples has no corner: use rule="cross-validation"')
    score = spectrum.cross_validation_score
    worse = np.sqrt(score(lam) / score(_least(score, bounds)))
    # Only a warning: with correlated noise it is cross-validation that errs.
    if worse > _SUSPECT_CORNER:
        warn(
            f"the L-curve's corner predicts the samples {worse:.2g} times worse than "
            'rule="cross-validation" does: it may be taking fine detail for noise'
        )
    return lam


def _match_noise(spectrum: _Spectrum, noise: float, size: float, bounds: np.ndarray) -> float:
    from scipy.optimize import brentq

    def residual(log_lam: float) -> float:
        return size * np.sqrt(spectrum.mean_square_residual(np.exp(log_lam)))

    least, most = (residual(bound) for bound in bounds)
    if not least < noise < most:
        raise InputError(
            f"no lam leaves a residual of noise = {noise:.3g}: for these samples and this mu it "
            f'runs from {least:.3g} to {most:.3g}; correct noise or use rule="cross-validation"'
        )
    return float(np.exp(brentq(lambda log_lam: residual(log_lam) - noise, *bounds)))


def _width(num_points: int, mu: float | None) -> float:
    default = default_mu(num_points)  # checks num_points too
    return default if mu is None else _positive("mu", mu)


def _positive(name: str, value: Any) -> float:
    _require_concrete(value)
    check_positive(name, value)
    as_number(name, value)
    return float(value)


def _require_concrete(value: Any) -> None:
    if not is_concrete(value):
        raise InputError("the rules for lam and mu need concrete numbers: call them outside jit")
