"""Cut a family's caustic into smooth arcs. It runs on the host, since their number varies.

The eikonal on a caustic is monotonic in the launch parameter except at cusps. Inflections
need no search: there the tube's width and its rate would both be 0, and so it would have been 0
at the source too. The geodesic curvature changes sign only through a cusp.
"""

import numpy as np

from jaxeik.rays.arc import blur
from jaxeik.rays.envelope import Touch

_FEWEST_RAYS = 5


def smooth_ranges(
    t: np.ndarray, touches: Touch, eikonal: np.ndarray, margin: float, periodic: bool
) -> list[tuple[float, float, bool]]:
    """The first and last t of each arc, and whether it is closed.

    Args:
        t: evenly spaced.
        touches: of the rays at t.
        eikonal: at the touching points.
        margin: the share of an arc's range of t that is left out beside a cusp.
        periodic: whether the last ray is the first again. An arc may then run on past it.
    """
    spacing = t[1] - t[0]
    rise = np.diff(eikonal)
    usable = touches.found[1:] & touches.found[:-1]
    sign = np.where(usable & (np.abs(rise) > blur(touches, eikonal)), np.sign(rise), 0)
    # A cusp midway between two rays gives them the same eikonal.
    level = usable & (sign == 0) & (np.roll(sign, 1) * np.roll(sign, -1) < 0)
    sign = np.where(level, np.roll(sign, 1), sign)
    gaps = len(sign)
    cuts = np.flatnonzero(sign != np.roll(sign, 1))
    if periodic and not len(cuts):
        return [(t[0], t[-1], True)] if sign[0] else []
    cuts = np.append(cuts, cuts[0] + gaps) if periodic else np.union1d(cuts, [0, gaps])

    def end(ray: int) -> tuple[float, bool]:
        """The t of a cut, and whether it is a cusp."""
        before, after = (ray - 1) % gaps, ray % gaps
        if sign[before] * sign[after] >= 0 or not (periodic or 0 < ray < gaps):
            return t[0] + ray * spacing, False
        return t[0] + (ray - 0.5 + rise[before] / (rise[before] - rise[after])) * spacing, True

    ranges = []
    for first, last in zip(cuts[:-1], cuts[1:], strict=True):
        if sign[first] and last - first >= _FEWEST_RAYS - 1:
            (low, low_cusp), (high, high_cusp) = end(first), end(last)
            # A cusp can also hide just inside the last gap, or lie on the last ray.
            low_cusp |= abs(rise[first]) < 0.55 * abs(rise[(first + 1) % gaps])
            high_cusp |= abs(rise[(last - 1) % gaps]) < 0.55 * abs(rise[(last - 2) % gaps])
            trim = np.sign(spacing) * max(margin * abs(high - low), abs(spacing) / 2)
            ranges.append((low + trim * low_cusp, high - trim * high_cusp, False))
    return ranges
