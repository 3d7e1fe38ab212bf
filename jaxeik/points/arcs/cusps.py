"""Telling apart the two branches of a cusp, where they are closer than the points' spacing."""

import itertools

import numpy as np

from jaxeik.points.arcs.chains import Chain

_TANGLED = 4  # points of each branch that a shortest tour may mix up
_SOUND = 6  # the points after those, from which the cusp is extrapolated
_POWERS = np.array([0, 2, 3, 4, 5, 6, 7])


def untangle_cusps(z: np.ndarray, chains: list[Chain], noise: float) -> list[Chain]:
    """Deal out the last points before each cusp again, to the branch that passes through each."""
    rows = [chain.rows for chain in chains]
    ends = [
        (k, way)
        for k, chain in enumerate(chains)
        for way in (1, -1)
        if not chain.closed and len(chain.rows) >= 2 * (_TANGLED + _SOUND)
    ]
    tips = z[[rows[k][::way][0] for k, way in ends]]
    inward = z[[rows[k][::way][_TANGLED] for k, way in ends]] - tips
    for a, b in itertools.combinations(range(len(ends)), 2):
        pair, reach = (ends[a], ends[b]), max(abs(inward[a]), abs(inward[b]))
        if max(abs(tips[a] - tips[b]), 30 * noise) > reach:
            continue
        if abs(np.angle(inward[a] * np.conj(inward[b]))) > 1:
            continue
        loose = np.unique([rows[k][::way][:_TANGLED] for k, way in pair])
        sound = np.array([rows[k][::way][_TANGLED : _TANGLED + _SOUND] for k, way in pair])
        local = (z[np.append(sound, loose)] - tips[a]) / (inward[a] + inward[b])
        order = np.argsort(local[sound.size :].real)
        sides = _sides(local - local.real.min())
        if sides is None:
            continue
        for side, (k, way) in enumerate(pair):
            mine = loose[order][sides[order] == side]
            rows[k] = np.append(mine, rows[k][::way][_TANGLED:])[::way]
    return [Chain(new, chain.closed) for new, chain in zip(rows, chains, strict=True)]


def _sides(local: np.ndarray) -> np.ndarray | None:
    """The branch, 0 or 1, of each point after the sound ones; None if this is no cusp.

    With its tip at x = -shift, a cusp is one smooth function y of s = ±sqrt(x + shift).
    """
    x, y = local.real, local.imag
    loose = np.arange(len(local)) >= 2 * _SOUND
    signs = np.append(np.repeat([1, -1], _SOUND), np.ones(loose.sum()))
    known = ~loose

    def basis(s: np.ndarray) -> np.ndarray:
        return s[:, None] ** _POWERS[None, :]

    def fit(shift: float) -> tuple[float, np.ndarray]:
        matrix = basis((signs * np.sqrt(x + shift))[known])
        terms = np.linalg.lstsq(matrix, y[known])[0]
        return float(np.linalg.norm(matrix @ terms - y[known])), terms

    # The outer half of the loose points is easy, and then shortens the way to the inner half.
    for _ in range(2):
        shift = 0.0
        for step in 0.1 / 5.0 ** np.arange(5):
            shift = min(np.abs(shift + step * np.arange(-3, 4)), key=lambda at: fit(at)[0])
        s, terms = np.sqrt(x[loose] + shift), fit(shift)[1]
        misses = np.abs([basis(sign * s) @ terms - y[loose] for sign in (1, -1)])
        signs[loose] = np.where(misses[0] <= misses[1], 1, -1)
        known = ~loose | (x > np.median(x[loose]))
    is_cusp = misses.min(axis=0).max() < 0.1 * misses.max()
    return np.argmin(misses, axis=0) if is_cusp else None
