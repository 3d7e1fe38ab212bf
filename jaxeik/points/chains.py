"""Cutting a sequence of points at its jumps and corners, and joining the ends that run on."""

from typing import NamedTuple

import numpy as np

from jaxeik.points import polygon
from jaxeik.points.bends import CUSP_ANGLE, Span, find_corners
from jaxeik.points.polygon import MIN_POINTS, SIGNIFICANT, Noise

WIDEST_GAP = 0.6  # of the length of the curve beside it; a wider one is empty space
_JUMP = 3.0  # times the steps around it
_UNEVEN = 1.8  # times the third longest step: a step that the spacing would explain
_RARE = 0.02  # the chance that random spacing has a step that is taken for a jump
_SHARP_HEADING = 0.05  # radians of standard deviation; no more points are spent on an end
_FAIR_HEADING, _NO_HEADING = 0.2, 0.5  # the same: enough to cross a gap, and too much to use
_HEADING_LEVEL = 3.5  # standard deviations by which two headings may differ at a join
_CIRCLE_ERROR = 0.1  # of the turn that a circle is fitted to, in the heading at its end
_FREE_TURN = 0.8  # radians: the most that a circle is fitted to, or is trusted to foretell
_EASE, _EASE_IN_ORDER = 0.15, 0.4  # radians of kink forgiven at a join; more between adjacent rows
_AS_NEAR = 1.5  # times the other side's miss: a side that owns the point at a corner too
_BACKWARD = 0.25  # the share of steps that may double back by more than the noise
_SCRAMBLED = 0.6  # a mean step that noise does not explain: half that between random points


class Chain(NamedTuple):
    """Rows in order along a smooth curve."""

    rows: np.ndarray
    closed: bool = False


class _End(NamedTuple):
    """The circle that a curve follows as it leaves through one of its ends."""

    point: complex
    heading: complex = 1
    curvature: float = 0.0
    deviation: float = np.inf  # of the heading, in radians
    curvature_deviation: float = 0.0

    @property
    def sure_curvature(self) -> float:
        return self.curvature * (abs(self.curvature) > SIGNIFICANT * self.curvature_deviation)

    def miss(self, point: complex) -> float:
        offset = (point - self.point) * np.conj(self.heading)
        return abs(offset.imag - self.curvature * abs(offset) ** 2 / 2)


def is_in_order(z: np.ndarray, noise: float) -> bool:
    """Whether the path seldom doubles back by more than the noise."""
    steps = np.abs(np.diff(z))
    back = np.minimum(steps[1:], steps[:-1]) * (np.abs(polygon.turns(z)) > np.pi / 2)
    if np.mean(back > 0) < _BACKWARD or len(z) * polygon.OUTLIER_SHARE < 1:
        return True
    return bool(np.mean(back > SIGNIFICANT * noise) < _BACKWARD and steps.mean() < _SCRAMBLED)


def _end(z: np.ndarray, noise: Noise) -> _End:
    """The end at z[0], from as few points as fix its heading."""
    best, count, bend = _End(z[0]), 3, 0.0
    if len(z) == 2:
        step = z[0] - z[1]
        return _End(z[0], step / abs(step), 0, _CIRCLE_ERROR + noise.level / abs(step))
    while count <= len(z) and best.deviation > _SHARP_HEADING + _CIRCLE_ERROR * abs(bend):
        chord = z[0] - z[count - 1]
        if (size := abs(chord)) > SIGNIFICANT * noise.level:
            local = (z[:count] - z[0]) / chord
            basis = np.column_stack([np.ones(count), local.real, np.abs(local) ** 2])
            inverse = np.linalg.pinv(basis)
            shift, slope, bend = terms = inverse @ local.imag
            strays = size * np.std(basis @ terms - local.imag) > 2 * noise.level
            if best.deviation < _NO_HEADING and (strays or abs(bend) > _FREE_TURN):
                break
            errors = np.linalg.norm(inverse, axis=1) * noise.of_mean(count) * np.sqrt(count) / size
            heading, curvature = chord * (1 + 1j * slope), 2 * bend / np.hypot(1, slope) / size
            deviations = errors[1] + _CIRCLE_ERROR * abs(bend), 2 * errors[2] / size
            best = _End(z[0] + 1j * shift * chord, heading / abs(heading), curvature, *deviations)
        count = count + 1 if count == len(z) else min(count * 3 // 2, len(z))
    return best


def _runs_on(one: _End, other: _End, noise: Noise, ease: float) -> bool:
    """Whether a smooth curve that leaves through one end could enter through the other."""
    one, other = sorted((one, other), key=lambda end: end.deviation)
    gap, blur = other.point - one.point, SIGNIFICANT * noise.level
    size = abs(gap)
    if other.deviation > _NO_HEADING:
        freedom = size * (abs(one.curvature) + one.curvature_deviation)
        slack = ease + freedom + _HEADING_LEVEL * one.deviation
        is_ahead = (gap * np.conj(one.heading)).real > -blur
        is_in_line = is_ahead and one.miss(other.point) < blur + size * slack
        return bool(is_in_line or one.deviation > _NO_HEADING)
    turn = np.angle(-other.heading * np.conj(one.heading))
    turns = size * one.curvature, -size * other.curvature
    freedom = max(map(abs, turns)) + size * (one.curvature_deviation + other.curvature_deviation)
    deviation = np.hypot(one.deviation, other.deviation)
    slack = ease + min(freedom, _FREE_TURN) + _HEADING_LEVEL * deviation
    across = gap * np.conj(one.heading * np.exp(0.5j * turn))
    is_in_line = across.real > -blur and abs(across.imag) < blur + size * slack / 3
    is_foretold = min(turns) - slack < turn < max(turns) + slack
    return bool(is_in_line and is_foretold and abs(turn) < CUSP_ANGLE)


def _chance_gap(steps: np.ndarray, noise: Noise) -> float:
    """Where the spacing is random, the longest step grows as the logarithm of their number."""
    typical, change = np.median(steps), np.median(np.abs(np.diff(steps)))
    is_random = change > max(typical / 2, 1.5 * noise.level)
    mean = min(steps.mean(), 1.2 * typical / np.log(2))  # as of an exponential law, without jumps
    return float(is_random * mean * np.log(len(steps) / _RARE))


def _usual_gap(steps: np.ndarray, noise: Noise) -> float:
    """The longest step that the spacing of these points would explain."""
    if len(steps) < 3:
        return SIGNIFICANT * noise.level
    return max(_UNEVEN * np.sort(steps)[-3], _chance_gap(steps, noise), SIGNIFICANT * noise.level)


def closes(z: np.ndarray, noise: Noise) -> bool:
    """Whether the curve runs on from the last point to the first, with no gap or corner."""
    if len(z) < MIN_POINTS or abs(z[0] - z[-1]) > _usual_gap(np.abs(np.diff(z)), noise):
        return False
    ends = _end(z, noise), _end(z[::-1], noise)
    return bool(min(end.deviation for end in ends) < _NO_HEADING) and _runs_on(*ends, noise, _EASE)


def cut_at_jumps(z: np.ndarray, rows: np.ndarray, noise: Noise) -> list[np.ndarray]:
    """Cut wherever a step is far longer than those around it. `_join` mends the mere gaps."""
    steps = np.abs(np.diff(z[rows]))
    if len(rows) < MIN_POINTS:
        return [rows]
    padded = np.pad(steps, 4, "reflect")
    around = np.sort([padded[k : k + len(steps)] for k in range(9) if k != 4], axis=0)[-3]
    turns = np.pad(np.abs(polygon.turns(z[rows])), 1)
    is_aside = np.minimum(turns[1:], turns[:-1]) > _FREE_TURN  # as on to a parallel curve
    longest = np.maximum(_JUMP * around, _chance_gap(steps, noise))
    longest = np.where(is_aside, _UNEVEN * around, longest) + np.sqrt(2) * SIGNIFICANT * noise.level
    return np.split(rows, 1 + np.flatnonzero(steps > longest))


def cut_at_corners(z: np.ndarray, chain: Chain, noise: Noise) -> list[Chain]:
    """The smooth pieces of a chain. The point at a corner goes to each side that leads to it."""
    size, laps = len(chain.rows), 3 if chain.closed else 1
    rows, lap = np.tile(chain.rows, laps), size * chain.closed
    tips = find_corners(z[rows], noise, laps) if size >= MIN_POINTS else []
    tips = [tip for tip in tips if lap <= tip < lap + size]
    if not tips:
        return [chain] if size else []
    start, stop = (tips[-1] - size, tips[0] + size) if chain.closed else (0, size)
    cuts = [0]
    for first, tip, last in zip([start, *tips], tips, [*tips[1:], stop], strict=False):
        sides = z[rows[first:tip][::-1]], z[rows[tip + 1 : last]]
        misses = [_end(s, noise).miss(z[rows[tip]]) if len(s) > 2 else np.inf for s in sides]
        behind, ahead = np.array(misses) <= _AS_NEAR * (min(misses) + 2 * noise.level)
        cuts += [tip + behind, tip + 1 - ahead]
    cuts = [*cuts[2:], cuts[1] + size] if chain.closed else [*cuts, size]
    pieces = [Chain(rows[first:last]) for first, last in np.reshape(cuts, (-1, 2))]
    return [part for piece in pieces for part in cut_at_corners(z, piece, noise)]


def _join(
    z: np.ndarray, pieces: list[np.ndarray], gaps: set[Span], noise: Noise, closed: bool | None
) -> list[Chain]:
    """Join ends that run on into one another, nearest first, and never across empty space.

    Piece k has the ends 2k and 2k + 1. `gaps` are the pairs of rows that were neighbours.
    """
    ends = [_end(z[rows], noise) for piece in pieces for rows in (piece, piece[::-1])]
    rows = [int(piece[side]) for piece in pieces for side in (0, -1)]
    distance = np.abs(z[rows][:, None] - z[rows][None, :]) + np.diag(np.full(len(ends), np.inf))
    steps = [np.abs(np.diff(z[piece])) for piece in pieces]
    usual = np.repeat([_usual_gap(each, noise) for each in steps], 2)
    overall = _usual_gap(np.concatenate(steps), noise)
    near = np.argsort(distance, axis=1)[:, :6]
    pairs = {(min(a, b), max(a, b)) for a in range(len(ends)) for b in near[a] if a != b}
    pairs |= {(a, a + 1) for a in range(1, len(ends) - 1, 2)}
    # For each free end: the far end of its chain, and the chain's rows from this end on.
    free = {end: (end ^ 1, pieces[end // 2][:: -1 if end % 2 else 1]) for end in range(len(ends))}
    rings = []
    for a, b in sorted(pairs, key=lambda pair: (distance[pair], pair)):
        if a not in free or b not in free or (closed is False and (a, b) == (0, len(ends) - 1)):
            continue
        (first, one), (last, other), gap = free[a], free[b], distance[a, b]
        surest, least_sure = sorted((ends[a].deviation, ends[b].deviation))
        were_neighbours = (rows[a], rows[b]) in gaps
        if first == b:
            allowed = closed is not False and len(one) >= MIN_POINTS and gap <= overall
        else:
            # An end that meets another, as at a cusp, does not also run on across a gap.
            rivals = {k for end in (a, b) for k in near[end] if distance[end, k] < usual[end]}
            is_lonely = not (rivals & free.keys()) - {a, b}
            may_cross = were_neighbours or (is_lonely and least_sure < _FAIR_HEADING)
            # Nor does the curve turn both ways in a gap, or through more than a cusp would.
            turn, back = gap * ends[a].sure_curvature, gap * ends[b].sure_curvature
            may_cross &= turn * back <= 0 and abs(turn - back) / 2 < CUSP_ANGLE
            length = sum(np.abs(np.diff(z[s[:: 1 + len(s) // 50]])).sum() for s in (one, other))
            allowed = gap <= max(usual[a], usual[b], may_cross * WIDEST_GAP * length)
        allowed &= were_neighbours or surest < _NO_HEADING
        ease = _EASE_IN_ORDER if were_neighbours else _EASE
        if allowed and _runs_on(ends[a], ends[b], noise, ease):
            del free[a], free[b]
            if first == b:
                rings.append(Chain(one, True))
            else:
                joined = np.append(one[::-1], other[int(z[one[0]] == z[other[0]]) :])
                free[first], free[last] = (last, joined), (first, joined[::-1])
    return rings + [Chain(chain) for end, (far, chain) in free.items() if end < far]


def smooth_chains(
    z: np.ndarray, strands: list[np.ndarray], noise: Noise, closed: bool | None
) -> list[Chain]:
    """The smooth curves along strands of rows that are each in order, but for jumps."""
    pieces, gaps = [], set[Span]()
    for strand in strands:
        parts = cut_at_jumps(z, strand[polygon.is_new(z[strand])], noise)
        gaps |= {(int(a[-1]), int(b[0])) for a, b in zip(parts, parts[1:], strict=False)}
        pieces += [piece for part in parts for piece in cut_at_corners(z, Chain(part), noise)]
    rings = list[Chain]()
    # Two corners a step apart show one at a time, and the second may free an end to be joined.
    for _ in range(2):
        chains = _join(z, [piece.rows for piece in pieces], gaps, noise, closed)
        for k, (rows, is_ring) in enumerate(chains):
            if is_ring or (closed and len(chains) == 1 and not rings):
                chains[k] = Chain(rows[: len(rows) - (z[rows[0]] == z[rows[-1]])], True)
        cut = [part for chain in chains for part in cut_at_corners(z, chain, noise)]
        rings, pieces = rings + [c for c in cut if c.closed], [c for c in cut if not c.closed]
        if len(cut) == len(chains):
            break
    return rings + pieces
