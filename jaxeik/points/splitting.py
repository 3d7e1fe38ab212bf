"""From points in any order, on any curves, to the convex arcs that can be caustics."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxeik._jax import compiled
from jaxeik.errors import InputError, is_concrete
from jaxeik.media.medium import Index, Medium, as_medium
from jaxeik.points import samples
from jaxeik.points.arcs.bends import Bending
from jaxeik.points.arcs.chains import Chain
from jaxeik.points.arcs.inflections import Span, find_spans
from jaxeik.points.arcs.scatter import Noise, without_spikes
from jaxeik.points.ordering import AmbiguousOrder, put_in_order
from jaxeik.points.samples import MIN_POINTS

_SURE, _LIKELY = 4.5, 2.8  # standard deviations that show a bend
_CHUNK = 1024
_MOST_REFUSALS = 30  # by the fit, after which no more pieces are mended


class Arc(NamedTuple):
    """A convex arc, ready for `Caustic.from_samples(arc.points, index, arc.closed, noise)`.

    Attributes:
        points: shape (K, 2), in order along the arc.
        closed: whether the arc runs on from its last point to its first.
        rows: where its points stand in the input. Two arcs may share the row where they meet.
    """

    points: np.ndarray
    closed: bool
    rows: np.ndarray


def split_arcs(
    points: ArrayLike, index: Index = 1.0, closed: bool | None = None, noise: float | None = None
) -> list[Arc]:
    """Put points in order, and split them at cusps, corners and inflections into convex arcs.

    Points that are in order keep it, and their direction. Rows on a straight stretch, on a piece
    too short to fit or far from every curve belong to no arc: `unused_rows` lists them.

    Args:
        points: shape (K, 2), concrete, on one curve or several.
        index: as in `Caustic.from_function`. Inflections are those of the geodesic curvature.
        closed: whether the curve runs on from the last point to the first; None detects it.
        noise: the standard deviation of each coordinate; None estimates it.

    Raises:
        InputError: if the order is ambiguous, or no part of the points is a convex arc.
    """
    z = samples.as_complex(points)
    samples.check_options(len(z), closed, noise, None)
    medium = as_medium(index)
    if not is_concrete(medium):
        raise InputError("split_arcs needs a concrete index: call it outside jit, vmap or grad")
    starts = np.flatnonzero(np.append(True, np.diff(z) != 0))
    samples.check_enough(len(np.unique(z)))
    centre, size = samples.centre_and_size(z[starts])
    unit = (z[starts] - centre) / size
    try:
        ordering = put_in_order(unit, None if closed is None else bool(closed), (noise or 0) / size)
    except AmbiguousOrder as doubt:
        row = starts[doubt.row]
        raise InputError(
            f"the order of the points is ambiguous near row {row}, (x, y) = ({z[row].real:.4g}, "
            f"{z[row].imag:.4g}), where they follow no single curve: list them in order along "
            "it, or give more or better points"
        ) from None
    pairs = np.column_stack([z.real, z.imag])
    slope = None if medium.uniform else size * _slopes(medium, z[starts])
    splitter = _Splitter(pairs[starts], unit, slope, ordering.noise, medium, noise)
    chains = [arc for chain in ordering.chains for arc in splitter.arcs(chain)]
    if not chains:
        raise InputError(splitter.complaint(starts))
    repeats, arcs = np.diff(np.append(starts, len(z))), []
    for chain in chains:
        counts = repeats[chain.rows]
        rows = np.repeat(starts[chain.rows] - np.cumsum(counts) + counts, counts)
        rows += np.arange(len(rows))
        arcs.append(Arc(pairs[rows], chain.closed, rows))
    return arcs


def unused_rows(arcs: list[Arc], num_points: int) -> np.ndarray:
    """The rows, out of `num_points`, that belong to none of the arcs."""
    unused = np.ones(num_points, bool)
    for arc in arcs:
        unused[arc.rows] = False
    return np.flatnonzero(unused)


@compiled
def _slope_at(medium: Medium, x: jax.Array, y: jax.Array) -> jax.Array:
    local = medium.local(x, y)
    return jnp.where(local.index > 0, local.slope_x + 1j * local.slope_y, jnp.nan)


def _slopes(medium: Medium, z: np.ndarray) -> np.ndarray:
    """The gradient of log n, in chunks of one size so that it compiles once."""
    chunks = np.resize(z, (-(-len(z) // _CHUNK), _CHUNK))
    with jax.ensure_compile_time_eval():
        return np.concatenate([_slope_at(medium, at.real, at.imag) for at in chunks])[: len(z)]


@dataclass
class _Splitter:
    """Cuts smooth chains at their inflections. Wherever there is doubt, the fit decides."""

    points: np.ndarray
    z: np.ndarray
    slope: np.ndarray | None
    noise: Noise
    medium: Medium
    stated_noise: float | None
    is_straight: bool = False
    refused_row: int | None = None
    num_refusals: int = 0

    def arcs(self, chain: Chain, threshold: float = _SURE, tries: int = 3) -> list[Chain]:
        rows = chain.rows[np.append(True, np.diff(self.z[chain.rows]) != 0)]
        if len(rows) < MIN_POINTS:
            return []
        if len(rows) >= 8 and (part := self._plain_part(rows, chain.closed)):
            return [chain if len(rows[part]) == len(rows) else Chain(rows[part])]
        core = rows[without_spikes(self.z[rows], self.noise.level)]
        spans, is_clear = self._spans(core, chain.closed, threshold)
        if not is_clear and self._fits(chain):
            return [chain]
        if not spans and not self._bending(core).signs(_LIKELY).any():
            self.is_straight = True
            return []
        if tries and spans:
            pieces = [_between(chain, core, *span) for span in spans]
            return [arc for piece in pieces for arc in self.arcs(piece, _SURE, tries - 1)]
        return self._mend(chain, core, threshold, tries)

    def _mend(self, chain: Chain, core: np.ndarray, threshold: float, tries: int) -> list[Chain]:
        """The fit refuses a chain with no clear fault: try it without its doubtful points."""
        self.refused_row = int(core[len(core) // 2])
        if self.num_refusals > _MOST_REFUSALS:
            return []
        if len(core) < len(chain.rows) and self._fits(Chain(core, chain.closed)):
            return [Chain(core, chain.closed)]
        if tries and threshold > _LIKELY and self._spans(core, chain.closed, _LIKELY)[0]:
            return self.arcs(chain, _LIKELY, tries)
        for share in () if chain.closed else (0.03, 0.12):
            cut = int(np.ceil(share * len(core)))
            for shorter in (core[cut:], core[:-cut], core[cut:-cut]):
                if self._fits(Chain(shorter)):
                    return [Chain(shorter)]
        halves = np.array_split(core, 2) if tries else []
        return [arc for half in halves for arc in self.arcs(Chain(half), _SURE, min(tries - 1, 1))]

    def _slope(self, rows: np.ndarray) -> np.ndarray | None:
        return None if self.slope is None else np.nan_to_num(self.slope[rows], posinf=0, neginf=0)

    def _bending(self, rows: np.ndarray) -> Bending:
        return Bending(self.z[rows], self._slope(rows), self.noise)

    def _plain_part(self, rows: np.ndarray, closed: bool) -> slice | None:
        if self.slope is not None and not np.isfinite(self.slope[rows]).all():
            return None
        if closed:
            rows = np.append(rows[: -1 if self.z[rows[0]] == self.z[rows[-1]] else None], rows[:2])
        return self._bending(rows).plain_part(0 if closed else min(len(rows) // 10, 4))

    def _fits(self, chain: Chain) -> bool:
        index = None if self.medium.uniform else self.medium
        try:
            samples.fit_points(self.points[chain.rows], index, chain.closed, self.stated_noise)
        except InputError:
            self.num_refusals += 1
            return False
        return True

    def _spans(self, rows: np.ndarray, closed: bool, threshold: float) -> tuple[list[Span], bool]:
        return find_spans(self.z[rows], self._slope(rows), self.noise, closed, threshold)

    def complaint(self, starts: np.ndarray) -> str:
        """Why there is no arc. `starts` gives each point's row in the input."""
        if self.slope is not None and not np.isfinite(self.slope).all():
            row = starts[np.argmin(np.isfinite(self.slope))]
            return f"the index is not finite and positive at row {row} of the points: mend it there"
        if self.refused_row is not None:
            return (
                f"no convex arc fits the points near row {starts[self.refused_row]}, nor any "
                "others: give more or better points, or state their noise"
            )
        if self.is_straight:
            what = "a straight line" if self.slope is None else "a ray of the medium"
            return (
                f"the points lie on {what}, or on several, to within their noise, and that casts "
                "no shadow: give a longer or more exact stretch of a caustic"
            )
        return (
            f"too few points: no convex piece of the curve has the {MIN_POINTS} that a fit needs; "
            "sample it more densely"
        )


def _between(chain: Chain, core: np.ndarray, first: int, last: int) -> Chain:
    """The part of a chain from one position in its core to another."""
    start, stop = (int(np.argmax(chain.rows == core[k % len(core)])) for k in (first, last))
    count = (stop - start) % len(chain.rows) + 1
    return Chain(np.roll(chain.rows, -start)[:count])
