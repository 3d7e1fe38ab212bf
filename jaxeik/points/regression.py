"""Linear regression under a decaying Gaussian prior, which the data choose by their evidence.

The model is target = matrix @ coefficients + noise. The first few coefficients are free. The
others have standard deviations ratio * noise * exp(-degree / decay), as in the series of an
analytic function. The evidence, the probability of the data, is summed over ratio and decay.
"""

from typing import NamedTuple

import numpy as np

Choice = tuple[int, int]  # of a decay and a ratio

ROUNDING = 1e-14  # the least noise
_DECAYS = 0.3 * 1.4 ** np.arange(13)  # the longest leaves a thousandth at degree 128
_RATIOS = np.exp(np.arange(-2.0, 38.0, 0.5))  # from all noise to all rounding
_ROUGHNESS_PENALTY = 0.8  # log odds against each longer decay: ripples put false foci in a shadow
_OVERRULE = 8.0  # the log odds by which the data must contradict a stated noise
_LEAST_PIVOT = 1e-3  # a free coefficient that the data hardly fix earns no more evidence
_SATURATED = 0.01  # the data ask for more terms once they remove this share of the last's variance
_UNDERFLOW = 60.0  # the prior decays by no more e-folds, so that its inverse is finite


class Regression(NamedTuple):
    """Rows with equal noise. The columns of `target` share the matrix and the prior."""

    matrix: np.ndarray
    target: np.ndarray
    degrees: np.ndarray  # of the last coefficients, those under the prior
    stated_noise: float | None = None
    amplitude: float = 1.0  # the size expected of the first of them


class Posterior:
    """What the data say of the coefficients.

    Args:
        rows: the regression.
        near: search only the decays beside this one; None searches all.
        least_noise: a floor on the noise, which damps the early steps of a nonlinear fit.
    """

    def __init__(self, rows: Regression, near: int | None = None, least_noise: float = 0.0) -> None:
        self.rows = rows
        self._free = free = rows.matrix.shape[1] - len(rows.degrees)
        self._rotation, triangle = np.linalg.qr(rows.matrix)
        self._coupling = triangle[:free, free:]
        self._free_inverse = np.linalg.pinv(triangle[:free, :free], rcond=10 * ROUNDING)
        places, span = np.arange(len(_DECAYS)), 1 if least_noise else 2  # a descent comes again
        self._places = places if near is None else places[np.abs(places - near) <= span]
        folds = np.maximum(rows.degrees - 2, 0)[None, :] / _DECAYS[self._places, None]
        self._prior = np.exp(-np.minimum(folds, _UNDERFLOW))
        whitened = triangle[None, free:, free:] * self._prior[:, None, :]
        self._left, self._singular, self._right = np.linalg.svd(whitened, full_matrices=False)
        scores, self.noises = self._score(max(least_noise, ROUNDING))
        self._weights = np.exp(scores - scores.max())
        volume = np.sum(np.log(np.maximum(np.abs(np.diag(triangle)[:free]), _LEAST_PIVOT)))
        self.evidence = scores.max() + np.log(self._weights.sum()) - rows.target.shape[1] * volume
        self._mode = decay, ratio = divmod(int(np.argmax(scores)), len(_RATIOS))
        self.decay, self.noise = int(self._places[decay]), float(self.noises[self._mode])
        self.coefficients = self.solve(rows.target)
        self.residual = rows.target - rows.matrix @ self.coefficients
        resolved = 1 - 1 / (1 + (_RATIOS[ratio] * self._singular[decay]) ** 2)
        self.is_saturated = np.max(resolved @ self._right[decay][:, -2:] ** 2) > _SATURATED
        # Each row's pull on its own fitted value. The sum is the effective number of parameters.
        self.leverage = np.sum(self._rotation[:, :free] ** 2, axis=1)
        self.leverage += (self._rotation[:, free:] @ self._left[decay]) ** 2 @ resolved
        self.spare = max(len(self.leverage) - self.leverage.sum(), 1)  # rows left to show the noise

    def _score(self, least_noise: float) -> tuple[np.ndarray, np.ndarray]:
        """The log probability of the data, and the noise, for each decay and ratio."""
        target = self.rows.target
        rotated = self._rotation.T @ target
        outside = np.sum((target - self._rotation @ rotated) ** 2)
        power = np.sum((self._left.mT @ rotated[self._free :]) ** 2, axis=2)
        spread = 1 + (_RATIOS[None, :, None] * self._singular[:, None, :]) ** 2
        misfit = outside + np.sum(power[:, None, :] / spread, axis=2)
        count = max(len(target) - self._free, 1) * target.shape[1]
        volume = target.shape[1] * np.sum(np.log(spread), axis=2) / 2

        def score(noise: np.ndarray) -> np.ndarray:
            surprise = np.log(_RATIOS * noise / self.rows.amplitude)  # has Student's distribution
            prior = -2 * np.log1p(surprise**2 / 4) - _ROUGHNESS_PENALTY * self._places[:, None]
            return prior - volume - count * np.log(2 * np.pi * noise**2) / 2 - misfit / noise**2 / 2

        noise = np.maximum(np.sqrt(misfit / count), least_noise)
        if self.rows.stated_noise is None:
            return score(noise), noise
        stated = np.full_like(noise, max(self.rows.stated_noise, least_noise))
        overruled = np.where(noise > stated, score(noise) - _OVERRULE, -np.inf)
        trusted = score(stated)
        return np.maximum(overruled, trusted), np.where(overruled > trusted, noise, stated)

    def solve(self, target: np.ndarray, choice: Choice | None = None) -> np.ndarray:
        """The most probable coefficients for any target, under one choice of decay and ratio."""
        decay, ratio = choice or self._mode
        free, singular = self._free, self._singular[decay]
        rotated = self._rotation.T @ target
        gain = singular / (singular**2 + _RATIOS[ratio] ** -2)
        whitened = self._right[decay].T @ (gain[:, None] * (self._left[decay].T @ rotated[free:]))
        bound = self._prior[decay][:, None] * whitened
        return np.vstack([self._free_inverse @ (rotated[:free] - self._coupling @ bound), bound])

    def choose(self, quantile: float) -> Choice:
        """The decay and ratio at a quantile of their posterior, under a more wary prior.

        It lifts the penalty on roughness. And where few points leave the noise open, it favours
        the most that they allow over the countless smaller values.
        """
        wary = np.exp(_ROUGHNESS_PENALTY * self._places)[:, None] * np.sqrt(self.noises)
        total = np.cumsum(self._weights * wary)
        return divmod(int(np.searchsorted(total, quantile * total[-1])), len(_RATIOS))

    def slow_noise(self) -> float:
        """The independent noise that would move a fit as far as noise like the residuals does.

        Errors that neighbouring rows share average out less: with a correlation r their variance
        counts (1 + r) / (1 - r) times, which is the power of the neighbours' sums over that of
        their differences. The fit has taken the slowest waves, and so lowered this by share^2.
        """
        residual, share = self.residual, self.spare / len(self.residual)
        sums, gaps = (np.sum((residual[1:] + sign * residual[:-1]) ** 2) for sign in (1, -1))
        return float(np.sqrt(np.mean(residual**2) / share**3 * sums / (gaps + ROUNDING**2)))

    def deviation(
        self, choice: Choice, random: np.random.Generator, least_noise: float = 0.0
    ) -> np.ndarray:
        """A draw from the posterior, less its mean: a draw from the prior, less its own fit."""
        scale = np.append(np.zeros(self._free), _RATIOS[choice[1]] * self._prior[choice[0]])
        draw = scale[:, None] * random.standard_normal(self.coefficients.shape)
        data = self.rows.matrix @ draw + random.standard_normal(self.residual.shape)
        # With few rows to spare, the noise may well be larger than it seems.
        noise = self.noises[choice] * np.sqrt(1 + 4 / (self.spare * data.shape[1]))
        return max(noise, least_noise) * (draw - self.solve(data, choice))

    def penalty(self, coefficients: np.ndarray) -> float:
        """The prior's term of the least-squares objective."""
        scale = _RATIOS[self._mode[1]] * self._prior[self._mode[0]]
        return float(np.sum((coefficients[self._free :] / scale[:, None]) ** 2))
