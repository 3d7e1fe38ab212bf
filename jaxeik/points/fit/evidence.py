"""Linear regression under a decaying Gaussian prior, which the data choose by their evidence.

The model is target = matrix @ coefficients + noise. The first few coefficients are free. The
others have standard deviations amplitude * exp(-degree / reach), as in the series of an analytic
function. The evidence, the probability of the data, is summed over amplitude and reach.
"""

from dataclasses import dataclass

import numpy as np

REACHES = 0.3 * 1.4 ** np.arange(13)
ROUNDING = 1e-14  # the least noise, in units of the curve's size
_RATIOS = np.exp(np.arange(-2.0, 38.0, 0.5))  # amplitude / noise
_THRIFT = 0.8  # the log odds against each longer reach: ripples put false foci in the shadow
_DISTRUST = 8.0  # the log odds by which the data must contradict a stated noise


@dataclass(frozen=True)
class Problem:
    """Rows with equal noise. The columns of `target` share the matrix and the prior."""

    matrix: np.ndarray
    target: np.ndarray
    degrees: np.ndarray  # of the last coefficients, those under the prior
    stated_noise: float | None = None
    amplitude: float = 1.0  # the one expected

    @property
    def num_free(self) -> int:
        return self.matrix.shape[1] - len(self.degrees)


class Posterior:
    """What the data say of the coefficients.

    Args:
        problem: the rows.
        near: search only the reaches within `span` places of this one; None searches all.
        least_noise: a floor on the noise, which damps the early steps of a nonlinear fit.
    """

    def __init__(
        self, problem: Problem, near: int | None = None, span: int = 1, least_noise: float = 0.0
    ) -> None:
        self.problem = problem
        free = problem.num_free
        self._rotation, triangle = np.linalg.qr(problem.matrix)
        self._coupling = triangle[:free, free:]
        self._free_inverse = np.linalg.pinv(triangle[:free, :free], rcond=1e-13)
        places = np.arange(len(REACHES))
        self._places = places if near is None else places[np.abs(places - near) <= span]
        lag = np.maximum(problem.degrees - 2, 0)
        self._decay = np.exp(-np.minimum(lag[None, :] / REACHES[self._places, None], 60))
        self._left, self._singular, self._right = np.linalg.svd(
            triangle[None, free:, free:] * self._decay[:, None, :], full_matrices=False
        )
        scores, self._noises = self._score(max(least_noise, ROUNDING))
        self._weights = np.exp(scores - scores.max())
        volume = np.sum(np.log(np.maximum(np.abs(np.diag(triangle)[:free]), 1e-3)))
        self.evidence = float(
            scores.max() + np.log(self._weights.sum()) - problem.target.shape[1] * volume
        )
        self._mode = divmod(int(np.argmax(scores)), len(_RATIOS))
        self.reach = int(self._places[self._mode[0]])
        self.noise = float(self._noises[self._mode])
        self.coefficients = self.solve(problem.target)

    def _score(self, least_noise: float) -> tuple[np.ndarray, np.ndarray]:
        """The log probability of the data, and the noise, for each reach and ratio."""
        problem, target = self.problem, self.problem.target
        rotated = self._rotation.T @ target
        outside = np.sum((target - self._rotation @ rotated) ** 2)
        power = np.sum((self._left.mT @ rotated[problem.num_free :]) ** 2, axis=2)
        spread = 1 + (_RATIOS[None, :, None] * self._singular[:, None, :]) ** 2
        misfit = outside + np.sum(power[:, None, :] / spread, axis=2)
        count = max(len(target) - problem.num_free, 1) * target.shape[1]
        volume = target.shape[1] * np.sum(np.log(spread), axis=2) / 2

        def score(noise: np.ndarray) -> np.ndarray:
            surprise = np.log(_RATIOS * noise / problem.amplitude)
            prior = -2 * np.log1p(surprise**2 / 4) - _THRIFT * self._places[:, None]
            return (
                prior - volume - count * np.log(np.sqrt(2 * np.pi) * noise) - misfit / noise**2 / 2
            )

        noise = np.maximum(np.sqrt(misfit / count), least_noise)
        if problem.stated_noise is not None:
            stated = np.full_like(noise, max(problem.stated_noise, least_noise))
            doubted = np.where(noise > stated, score(noise) - _DISTRUST, -np.inf)
            trusted = score(stated)
            return np.maximum(doubted, trusted), np.where(doubted > trusted, noise, stated)
        return score(noise), noise

    def solve(self, target: np.ndarray, choice: tuple[int, int] | None = None) -> np.ndarray:
        """The most probable coefficients for any target, under one choice of reach and ratio."""
        reach, ratio = choice or self._mode
        free, singular = self.problem.num_free, self._singular[reach]
        rotated = self._rotation.T @ target
        gain = singular / (singular**2 + _RATIOS[ratio] ** -2)
        whitened = self._right[reach].T @ (gain[:, None] * (self._left[reach].T @ rotated[free:]))
        bound = self._decay[reach][:, None] * whitened
        return np.vstack([self._free_inverse @ (rotated[:free] - self._coupling @ bound), bound])

    def choose(self, quantile: float) -> tuple[int, int]:
        """The reach and ratio at a quantile of their posterior, with half the thrift taken back."""
        total = np.cumsum(self._weights * np.exp(_THRIFT / 2 * self._places)[:, None])
        return divmod(int(np.searchsorted(total, quantile * total[-1])), len(_RATIOS))

    def deviation(self, choice: tuple[int, int], random: np.random.Generator) -> np.ndarray:
        """A draw from the posterior, less its mean: a draw from the prior, less its own fit."""
        problem, noise = self.problem, self._noises[choice]
        draw = random.standard_normal(self.coefficients.shape)
        draw[: problem.num_free] = 0
        draw[problem.num_free :] *= (noise * _RATIOS[choice[1]] * self._decay[choice[0]])[:, None]
        data = problem.matrix @ draw + noise * random.standard_normal(problem.target.shape)
        # With few rows to spare, the noise may well be larger than it seems.
        spare = max(len(data) - self.leverage().sum(), 1) * data.shape[1]
        return (draw - self.solve(data, choice)) * np.sqrt(1 + 4 / spare)

    def penalty(self, coefficients: np.ndarray) -> float:
        """The prior's term of the least-squares objective."""
        reach, ratio = self._mode
        scale = _RATIOS[ratio] * self._decay[reach]
        return float(np.sum((coefficients[self.problem.num_free :] / scale[:, None]) ** 2))

    def saturation(self) -> float:
        """The share of the last coefficients' prior variance that the data remove."""
        reach, ratio = self._mode
        power = (_RATIOS[ratio] * self._singular[reach]) ** 2
        return float(np.max((power / (1 + power)) @ self._right[reach][:, -2:] ** 2))

    def leverage(self) -> np.ndarray:
        """Each row's pull on its own fitted value. The sum is the effective parameter count."""
        reach, ratio = self._mode
        free, power = self.problem.num_free, (_RATIOS[ratio] * self._singular[reach]) ** 2
        bound = (self._rotation[:, free:] @ self._left[reach]) ** 2 @ (power / (1 + power))
        return np.sum(self._rotation[:, :free] ** 2, axis=1) + bound

    def residual(self) -> np.ndarray:
        return self.problem.target - self.problem.matrix @ self.coefficients
