"""Cutting a sequence of points at its jumps and corners, and joining the ends that run on."""

from typing import NamedTuple

import numpy as np

from jaxeik.points.arcs.bends import find_corners
from jaxeik.points.arcs.scatter import Noise
from jaxeik.points.fit import condense, polygon


class Chain(NamedTuple):
    """Rows in order along a smooth curve."""

    rows: np.ndarray
    closed: bool = False


class _End(NamedTuple):
    """The circle that a curve follows as it leaves through one of its ends."""

    point: complex
    heading: complex
    curvature: float
    doubt: float  # of the heading, in radians: from the noise, and from taking a circle
    curvature_doubt: float

    def miss(self, point: complex) -> float:
        offset = (point - self.point) * np.conj(self.heading)
        return abs(offset.imag - self.curvature * abs(offset) ** 2 / 2)


def _end(z: np.ndarray, noise: Noise) -> _End:
    """The end at z[0], from as few points as fix its heading."""
    best, count, bend = _End(z[0], 1, 0, np.inf, 0), 3, 0.0
    if len(z) == 2:
        step = z[0] - z[1]
        return _End(z[0], np.exp(1j * np.angle(step)), 0, 0.1 + noise.level / abs(step), 0)
    while count <= len(z) and best.doubt > 0.05 + 0.1 * abs(bend):
        chord = z[0] - z[count - 1]
        if abs(chord) > 4 * noise.level:
            local = (z[:count] - z[0]) / chord
            basis = np.column_stack([np.ones(count), local.real, np.abs(local) ** 2])
            inverse = np.linalg.pinv(basis)
            shift, slope, bend = terms = inverse @ local.imag
            misfit = abs(chord) * np.sqrt(np.mean((basis @ terms - local.imag) ** 2))
            if best.doubt < 0.5 and (misfit > 2 * noise.level or abs(bend) > 0.8):
                break
            doubts = np.linalg.norm(inverse, axis=1) * noise.of_mean(count) * np.sqrt(count)
            heading = np.exp(1j * (np.angle(chord) + np.arctan(slope)))
            curvature = 2 * bend / np.hypot(1, slope) / abs(chord)
            doubt = doubts[1] / abs(chord) + 0.1 * abs(bend), 2 * doubts[2] / abs(chord) ** 2
            best = _End(z[0] + 1j * shift * chord, heading, curvature, *doubt)
        count = count + 1 if count == len(z) else min(count * 3 // 2, len(z))
    return best


def _runs_on(one: _End, other: _End, noise: Noise, ease: float) -> bool:
    """Whether a smooth curve that leaves through one end could enter through the other."""
    if one.doubt > other.doubt:
        one, other = other, one
    gap = other.point - one.point
    size = abs(gap)
    if other.doubt > 0.5:
        slack = size * (ease + 3 * one.doubt + size * (abs(one.curvature) + one.curvature_doubt))
        ahead = (gap * np.conj(one.heading)).real > -4 * noise.level
        return one.doubt > 0.5 or (ahead and one.miss(other.point) < 4 * noise.level + slack)
    turn = np.angle(-other.heading * np.conj(one.heading))
    turns = size * one.curvature, -size * other.curvature
    freedom = max(map(abs, turns)) + size * (one.curvature_doubt + other.curvature_doubt)
    slack = ease + min(freedom, 0.8) + 3.5 * np.hypot(one.doubt, other.doubt)
    across = gap * np.conj(one.heading * np.exp(0.5j * turn))
    return bool(
        min(turns) - slack < turn < max(turns) + slack
        and across.real > -5 * noise.level
        and abs(across.imag) < 5 * noise.level + size * slack / 3
    )


def cut_at_jumps(z: np.ndarray, rows: np.ndarray, noise: Noise) -> list[np.ndarray]:
    """Cut wherever a step is far longer than those around it. `join` mends the mere gaps."""
    steps = np.abs(np.diff(z[rows]))
    if len(steps) < 4:
        return [rows]
    padded = np.pad(steps, 4, "reflect")
    around = np.sort([padded[k : k + len(steps)] for k in range(9) if k != 4], axis=0)
    longest = np.maximum(3 * around[-3] + 7 * noise.level, _chance_gap(steps, noise))
    return np.split(rows, 1 + np.flatnonzero(steps > longest))


def cut_at_corners(z: np.ndarray, chain: Chain, noise: Noise) -> list[Chain]:
    """The smooth pieces of a chain. The point at a corner goes to each side that leads to it."""
    rows, size = chain.rows, len(chain.rows)
    if size < 5:
        return [chain]
    if chain.closed:
        tips = find_corners(z[np.tile(rows, 3)], noise, size)
        tips = [tip for tip in tips if size <= tip < 2 * size]
        if not tips:
            return [chain]
        rows = np.roll(rows, -tips[0])
        behind, ahead = _owners(z, rows[:0:-1], rows[0], rows[1:], noise)
        return cut_at_corners(z, Chain(np.append(rows, rows[0])[1 - ahead : size + behind]), noise)
    tips, pieces, start = find_corners(z[rows], noise), [], 0
    if not tips:
        return [chain]
    for tip, stop in zip(tips, [*tips[1:], size], strict=True):
        behind, ahead = _owners(z, rows[start:tip][::-1], rows[tip], rows[tip + 1 : stop], noise)
        pieces.append(rows[start : tip + behind])
        start = tip + 1 - ahead
    pieces.append(rows[start:])
    return [part for piece in pieces for part in cut_at_corners(z, Chain(piece), noise)]


def _owners(
    z: np.ndarray, behind: np.ndarray, tip: int, ahead: np.ndarray, noise: Noise
) -> tuple[int, int]:
    misses = [
        _end(z[side], noise).miss(z[tip]) if len(side) > 2 else np.inf for side in (behind, ahead)
    ]
    enough = 1.5 * min(misses) + 3 * noise.level
    return int(misses[0] <= enough), int(misses[1] <= enough)


def _chance_gap(steps: np.ndarray, noise: Noise) -> float:
    """Where the spacing is random, the longest step grows as the logarithm of their number."""
    typical, change = np.median(steps), np.median(np.abs(np.diff(steps)))
    is_random = change > max(0.5 * typical, 1.5 * noise.level)
    return float(is_random * min(steps.mean(), 1.7 * typical) * (np.log(len(steps)) + 4))


def _usual_gap(z: np.ndarray, pieces: list[np.ndarray], noise: Noise) -> float:
    """The longest step that the spacing of these points would explain."""
    steps = np.concatenate([np.abs(np.diff(z[piece])) for piece in pieces])
    if len(steps) < 3:
        return 5 * noise.level
    return max(1.8 * np.sort(steps)[-3], _chance_gap(steps, noise), 5 * noise.level)


def join(
    z: np.ndarray,
    pieces: list[np.ndarray],
    gaps: set[tuple[int, int]],
    noise: Noise,
    closed: bool | None,
) -> list[Chain]:
    """Join ends that run on into one another, nearest first.

    Piece k has the ends 2k and 2k + 1. `gaps` are the pairs of rows that were neighbours.
    """
    ends = [_end(z[rows], noise) for piece in pieces for rows in (piece, piece[::-1])]
    end_rows = [int(piece[side]) for piece in pieces for side in (0, -1)]
    distance = np.abs(z[end_rows][:, None] - z[end_rows][None, :])
    np.fill_diagonal(distance, np.inf)
    usual = [_usual_gap(z, [piece], noise) for piece in pieces]
    overall = _usual_gap(z, pieces, noise)
    extent = [np.abs(z[piece] - z[piece[0]]).max() for piece in pieces]
    near = np.argsort(distance, axis=1)[:, :6]
    pairs = {(min(a, b), max(a, b)) for a in range(len(ends)) for b in near[a] if a != b}
    pairs |= {(a, a + 1) for a in range(1, len(ends) - 1, 2)}
    partner: dict[int, int] = {}
    far_end = {end: end ^ 1 for end in range(len(ends))}
    count = {end: len(pieces[end // 2]) for end in range(len(ends))}

    def is_lonely(end: int, other: int) -> bool:
        """An end that meets another, as at a cusp, does not also run on across a gap."""
        rivals = set(near[end][distance[end, near[end]] < usual[end // 2]])
        return not rivals - {other, far_end[end]} - partner.keys()

    for a, b in sorted(pairs, key=lambda pair: (distance[pair], pair)):
        closes = far_end[a] == b
        if a in partner or b in partner or (closes and (closed is False or count[a] < 5)):
            continue
        if closed is False and (a, b) == (0, len(ends) - 1):
            continue
        allowed = distance[a, b] <= (overall if closes else max(usual[a // 2], usual[b // 2]))
        were_neighbours = (end_rows[a], end_rows[b]) in gaps
        if were_neighbours:
            allowed = True
        elif min(ends[a].doubt, ends[b].doubt) > 0.5:
            allowed = False
        elif (
            not closes
            and is_lonely(a, b)
            and is_lonely(b, a)
            and max(ends[a].doubt, ends[b].doubt) < 0.2
        ):
            allowed |= distance[a, b] < extent[a // 2] + extent[b // 2]
        if allowed and _runs_on(ends[a], ends[b], noise, 0.5 if were_neighbours else 0.15):
            partner[a], partner[b] = b, a
            first, last = far_end[a], far_end[b]
            far_end[first], far_end[last] = last, first
            count[first] = count[last] = count[a] + count[b]
    return _follow(z, pieces, partner)


def _follow(z: np.ndarray, pieces: list[np.ndarray], partner: dict[int, int]) -> list[Chain]:
    """The chains that the joins make, each in the direction of its earliest piece."""
    chains, seen = [], set[int]()
    for first in range(len(pieces)):
        if first in seen:
            continue
        end = 2 * first
        while end in partner and partner[end] // 2 != first:
            end = partner[end] ^ 1
        closed = end in partner
        end, parts = 2 * first if closed else end, []
        while end >= 0 and end // 2 not in seen:
            seen.add(end // 2)
            parts.append(pieces[end // 2][:: -1 if end % 2 else 1])
            end = partner.get(end ^ 1, -1)
        rows = np.concatenate(parts)
        rows = rows[np.append(True, np.diff(z[rows]) != 0)]
        chains.append(Chain(rows[:-1] if closed and z[rows[0]] == z[rows[-1]] else rows, closed))
    return chains


def _closes(z: np.ndarray, noise: Noise) -> bool:
    """The fit's own view, so that a lone arc is closed whenever `from_samples` would close it."""
    return len(z) >= 5 and polygon.looks_closed(z[condense.spread_rows(z)], noise.level)


def smooth_chains(
    z: np.ndarray, strands: list[np.ndarray], noise: Noise, closed: bool | None
) -> list[Chain]:
    """The smooth curves along strands of rows that are each in order, but for jumps."""
    pieces, gaps = [], set[tuple[int, int]]()
    for strand in strands:
        parts = cut_at_jumps(z, strand[np.append(True, np.diff(z[strand]) != 0)], noise)
        gaps |= {(int(a[-1]), int(b[0])) for a, b in zip(parts, parts[1:], strict=False)}
        pieces += [piece.rows for part in parts for piece in cut_at_corners(z, Chain(part), noise)]
    chains = join(z, [piece for piece in pieces if len(piece)], gaps, noise, closed)
    if len(chains) == 1 and (closed or (closed is None and _closes(z[chains[0].rows], noise))):
        rows = chains[0].rows
        chains = [Chain(rows[:-1] if z[rows[0]] == z[rows[-1]] else rows, True)]
    cut = _cut_all(z, chains, noise)
    if len(cut) == len(chains):
        return cut
    # Two corners a step apart show one at a time, and the second may free an end to be joined.
    rings, rest = [c for c in cut if c.closed], [c.rows for c in cut if not c.closed]
    return rings + _cut_all(z, join(z, rest, set(), noise, closed), noise)


def _cut_all(z: np.ndarray, chains: list[Chain], noise: Noise) -> list[Chain]:
    return [part for chain in chains for part in cut_at_corners(z, chain, noise) if len(part.rows)]
