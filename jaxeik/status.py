"""The codes in `Solution.status` and `Caustic.status`."""

import enum

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxeik.errors import is_concrete


class Status(enum.IntEnum):
    """Success, or the cause of failure. The numbers are saved in files and never change."""

    SUCCESS = 0
    # The march fell short of v_max. The nodes marked valid can still be used.
    ACCURACY_LOST = 1
    LEFT_MEDIUM = 2
    OVERFLOW = 3
    PRECISION_LOST = 15
    ROUGH_INDEX = 16
    # The input was bad. No node is valid, and x and y are NaN.
    BAD_PARAMETER = 4
    BAD_CURVE = 5
    BAD_INDEX = 6
    STRAIGHT = 7
    INFLECTED = 8
    NOT_SMOOTH = 9
    NOT_CLOSED = 10
    NOT_ANALYTIC = 11
    BAD_DERIVATIVE = 13
    BAD_GRADIENT = 14
    POOR_FIT = 17
    # A member that a sweep's folder does not hold.
    MISSING = 12

    @property
    def message(self) -> str:
        """The cause in words, with its remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.SUCCESS: "success",
    Status.ACCURACY_LOST: "accuracy is lost before v_max, at a focus, at a fold, to noise or "
    "to a rough method; use the valid nodes, lower v_max or use another method",
    Status.LEFT_MEDIUM: "the shadow runs off the grid or to where the index is not positive; "
    "use the valid nodes or lower v_max",
    Status.OVERFLOW: "the march overflowed; regularise more or lower v_max",
    Status.PRECISION_LOST: "rounding hides the shadow; move the origin nearer to the caustic, or "
    "use float64: jax.config.update('jax_enable_x64', True)",
    Status.ROUGH_INDEX: "in the shadow the index jumps, or its grid is too coarse or noisy, or its "
    "formula looks values up; use the valid nodes, or give a smooth, fine GridIndex",
    Status.BAD_DERIVATIVE: "the curve's derivatives disagree with its values, as with jnp.interp, "
    "a lookup or rounding; give its points to Caustic.from_samples",
    Status.BAD_GRADIENT: "the index's gradient disagrees with its values, as with a lookup, "
    "rounding or a jump; give a table as a GridIndex or a ProfileIndex",
    Status.POOR_FIT: "no convex curve follows the points, which may be out of order or have an "
    "inflection, a cusp or many outliers; a plain call of Caustic.from_samples says where",
    Status.BAD_PARAMETER: "v_max or a parameter of the method is out of range; correct it",
    Status.BAD_CURVE: "the curve is not finite or has no length; check its formula and range",
    Status.BAD_INDEX: "the index is not a finite positive number on the curve, or the curve "
    "is off its grid; check the index",
    Status.STRAIGHT: "the curve is straight (a ray of this medium), so it casts no shadow; "
    "a caustic must bend",
    Status.INFLECTED: "the curve is inflected: its geodesic curvature vanishes or changes "
    "sign; solve the arc on each side by itself",
    Status.NOT_SMOOTH: "the curve has a cusp, a corner or detail too fine to follow; solve "
    "the arc on each side by itself",
    Status.NOT_CLOSED: "closed=True, but the ends do not join smoothly; give one whole period "
    "or use closed=False",
    Status.NOT_ANALYTIC: "the curve or the index is not analytic; use AngleMarch",
    Status.MISSING: "the sweep has not saved this member; run the sweep again to finish it",
}


def first_failure(*checks: tuple[ArrayLike, ArrayLike | Status]) -> jax.Array:
    """The code of the first (failed, code) pair that failed, or SUCCESS."""
    status = jnp.int32(Status.SUCCESS)
    for failed, code in reversed(checks):
        status = jnp.where(failed, jnp.int32(code), status)
    return status


def in_words(status: ArrayLike) -> str:
    """A status by name, or how often each occurs in a batch."""
    if not is_concrete(status):
        return "<traced>"
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    known = {each.value: each.name for each in Status}  # a sweep's function may add its own codes
    names = [known.get(code, f"code {code}") for code in codes]
    if not np.ndim(status):
        return names[0]
    return f"<{', '.join(f'{n:,} {name}' for name, n in zip(names, counts, strict=True))}>"
