"""From points in any order, on any curves, to the convex arcs that can be caustics."""

from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxeik.errors import InputError
from jaxeik.media.medium import Index, as_medium
from jaxeik.points import polygon, samples, validation
from jaxeik.points.bends import LIKELY, Bending, Span
from jaxeik.points.chains import Chain, closes
from jaxeik.points.ordering import AmbiguousOrder, put_in_order
from jaxeik.points.polygon import MIN_POINTS, OUTLIER_SHARE, SIGNIFICANT, Noise

_BEYOND_DOUBT = 4 * SIGNIFICANT  # standard deviations of a bend that needs no fit to confirm it
_MOST_REFUSALS = 6  # by the fit, after which no more pieces are mended
_MOST_SPLITS = 3  # of a piece of a piece
_TRIMS = 0.03, OUTLIER_SHARE  # the shares cut from the ends of an arc that the fit refuses
_PAST_CUSP = 4  # the most points at an end that may belong to the next arc
_RIPPLE = 0.01  # a bend no deeper than this, between others, may be correlated noise
_FEWEST_FACETS, _FACET_TURN = 6, 0.6  # straight pieces, and radians between them, to be one curve


class ConvexArc(NamedTuple):
    """A convex arc, ready for `Caustic.from_samples(arc.points, index, arc.closed, noise)`.

    Attributes:
        points: in order along the arc.
        closed: whether the arc runs on from its last point to its first.
        rows: where its points stand in the input. Two arcs may share the row where they meet.
    """

    points: Float[np.ndarray, "count 2"]
    closed: bool
    rows: Int[np.ndarray, " count"]


@samples.one_blas_thread()
def split_arcs(
    points: Float[ArrayLike, "num_points 2"],
    index: Index = 1.0,
    closed: bool | None = None,
    noise: float | None = None,
) -> list[ConvexArc]:
    """Put points in order, and split them at cusps, corners and inflections into convex arcs.

    Points that are in order keep it, and their direction. No arc crosses empty space. Rows on a
    straight stretch, on a piece too short to fit or far from every curve are in no arc's `rows`.

    Args:
        points: concrete, on one curve or several, in any unit of length.
        index: as in `Caustic.from_function`. Inflections are those of the geodesic curvature.
        closed: whether the curve runs on from the last point to the first; None detects it.
        noise: the standard deviation of each coordinate; None estimates it.

    Returns:
        The arcs, each with its `points`, whether it is `closed`, and its `rows` in the input.

    Raises:
        InputError: if the order is ambiguous, or no part of the points is a convex arc.

    >>> x = np.linspace(-1, 1, 40)
    >>> [len(arc.rows) for arc in je.split_arcs(np.column_stack([x, x**3]))]
    [20, 20]
    """
    frame = samples.as_points(points, as_medium(index), closed, noise)
    closed = None if closed is None else bool(closed)
    splitter = _Splitter(frame, closed, Noise(frame.stated_noise or 0))
    if sag := splitter.facet_sag():
        splitter = _Splitter(frame, closed, Noise(sag, sag))
    if not splitter.found:
        raise splitter.complaint()
    pairs = frame.given[:, None].view(float)
    repeats, arcs = np.diff(frame.rows, append=len(pairs)), []
    for chain in splitter.found:
        counts = repeats[chain.rows]
        rows = np.repeat(frame.rows[chain.rows] - np.cumsum(counts) + counts, counts)
        rows += np.arange(len(rows))
        arcs.append(ConvexArc(pairs[rows], chain.closed, rows))
    return arcs


def unused_rows(arcs: list[ConvexArc], num_points: int) -> np.ndarray:
    """The rows, out of `num_points`, that belong to none of the arcs."""
    return np.delete(np.arange(num_points), np.concatenate([arc.rows for arc in arcs]))


class _Splitter:
    """Cuts smooth chains at their inflections. Wherever there is doubt, the fit decides."""

    def __init__(self, frame: samples.Points, closed: bool | None, stated: Noise) -> None:
        self.frame, self.z = frame, frame.z
        try:
            chains, self.noise, _ = put_in_order(self.z, closed, stated)
        except AmbiguousOrder as ambiguous:
            row = frame.rows[np.argmin(np.abs(self.z - ambiguous.args[0]))]
            raise InputError(
                f"the order of the points is ambiguous near row {row}, (x, y) = "
                f"({frame.given[row].real:.4g}, {frame.given[row].imag:.4g}), where they follow no "
                "single curve: list them in order along it, or give more or better points"
            ) from None
        self.slope = frame.slope(self.z) if frame.medium else None
        self.straight: list[np.ndarray] = []
        self.refused: list[int] = []  # a row of each chain that the fit has refused
        for k, (rows, is_ring) in enumerate(chains if closed is None else []):
            chains[k] = Chain(rows, is_ring or closes(self.z[rows], self.noise))
        self.found = [arc for chain in chains for arc in self.arcs(chain)]

    def facet_sag(self) -> float:
        """If the points are mostly on the chords of a curve, how far those are from it; else 0."""
        if len(self.straight) < _FEWEST_FACETS or sum(map(len, self.straight)) < len(self.z) / 2:
            return 0.0
        first, last = self.z[[rows[[0, -1]] for rows in self.straight]].T
        neighbour = np.argsort(np.abs(np.subtract.outer(first + last, first + last)))[:, 1]
        turn = np.abs(np.angle(((last - first)[neighbour] / (last - first)) ** 2)) / 2
        return np.quantile(np.abs(last - first) * turn / 8, 0.75) * (np.median(turn) < _FACET_TURN)

    def arcs(self, chain: Chain, threshold: float = SIGNIFICANT, depth: int = 0) -> list[Chain]:
        rows = chain.rows[polygon.is_new(self.z[chain.rows])]
        if len(rows) < MIN_POINTS:
            return []
        if part := self._plain_part(rows, chain.closed):
            return [chain if len(rows[part]) == len(rows) else Chain(rows[part])]
        core = rows[polygon.without_spikes(self.z[rows], self.noise.level)]
        spans, is_clear = self._spans(core, chain.closed, threshold)
        if not is_clear and self.fits(chain):
            return [chain]
        if not spans and self._bending(core).is_straight():
            self.straight.append(core)
            return []
        if spans and depth < _MOST_SPLITS:
            pieces = [_between(chain, core, span) for span in spans]
            return [arc for piece in pieces for arc in self.arcs(piece, depth=depth + 1)]
        # The fit refuses a chain with no clear fault: try it without its doubtful points.
        self.refused.append(self.frame.rows[core[len(core) // 2]])
        if len(self.refused) > _MOST_REFUSALS:
            return []
        if len(core) < len(chain.rows) and self.fits(Chain(core, chain.closed)):
            return [Chain(core, chain.closed)]
        if threshold > LIKELY and self._spans(core, chain.closed, LIKELY)[0]:
            return self.arcs(chain, LIKELY, depth)
        for cut in () if chain.closed else (int(np.ceil(share * len(core))) for share in _TRIMS):
            for shorter in (core[cut:], core[:-cut], core[cut:-cut]):
                if self.fits(Chain(shorter)):
                    return [Chain(shorter)]
        halves = np.array_split(core, 2) if depth < _MOST_SPLITS else []
        depth = max(depth + 1, _MOST_SPLITS - 1)
        return [arc for half in halves for arc in self.arcs(Chain(half), depth=depth)]

    def _bending(self, rows: np.ndarray) -> Bending:
        return Bending(self.z[rows], None if self.slope is None else self.slope[rows], self.noise)

    def _plain_part(self, rows: np.ndarray, closed: bool) -> slice | None:
        is_sound = self.slope is None or np.isfinite(self.slope[rows]).all()
        if len(rows) * OUTLIER_SHARE < 1 or not is_sound:
            return None
        if closed:
            rows = np.append(rows[: -1 if self.z[rows[0]] == self.z[rows[-1]] else None], rows[:2])
        return self._bending(rows).plain_part(0 if closed else min(len(rows) // 10, _PAST_CUSP))

    def fits(self, chain: Chain) -> bool:
        frame = self.frame
        points, noise = frame.given[frame.rows[chain.rows], None], frame.stated_noise or 0
        try:
            own = samples.as_points(points.view(float), frame.medium, None, noise * frame.size)
            samples.fit_arc(own, chain.closed)
        except InputError:
            return False
        return True

    def _spans(self, rows: np.ndarray, closed: bool, threshold: float) -> tuple[list[Span], bool]:
        """The stretches that bend one way, if a cut is due, and whether they are beyond doubt."""
        size, laps = len(rows), 3 if closed else 1
        bending = self._bending(np.tile(rows, laps))
        signs, strong = (
            np.tile(bending.signs(each)[size * closed :][:size], laps)
            for each in (threshold, _BEYOND_DOUBT)
        )
        spans = bending.spans(signs) if signs.any() else []
        if spans == [(0, size * laps - 1)]:
            return [], False
        spans = [(a - size * closed, b - size * closed) for a, b in spans if a // size == closed]
        is_clear = all(b - a >= MIN_POINTS and strong[a : b + 1].any() for a, b in spans)
        for a, b in spans[1:-1]:
            z = bending.z[a : b + 1]
            is_clear &= polygon.distance(z, z[0], z[-1]).max() > _RIPPLE
        return spans, bool(spans) and is_clear

    def complaint(self) -> InputError:
        """Why there is no arc."""
        if self.slope is not None and not np.isfinite(self.slope).all():
            row = self.frame.rows[np.argmin(np.isfinite(self.slope))]
            return InputError(
                f"the index is not finite and positive at row {row} of the points: mend it there"
            )
        if self.refused:
            return InputError(
                f"no convex arc fits the points near row {self.refused[-1]}, nor any others: "
                "give more or better points, or state their noise"
            )
        if self.straight:
            return validation.straight(self.slope is None)
        return InputError(
            f"too few points: no convex piece of the curve has the {MIN_POINTS} that a fit needs; "
            "sample it more densely"
        )


def _between(chain: Chain, core: np.ndarray, span: Span) -> Chain:
    """The part of a chain from one position in its core to another."""
    start, stop = (int(np.argmax(chain.rows == core[k % len(core)])) for k in span)
    return Chain(np.roll(chain.rows, -start)[: (stop - start) % len(chain.rows) + 1])
