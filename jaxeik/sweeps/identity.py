"""Whether two sweeps are the same one, though their processors may round differently."""

import hashlib
import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeik._jax.programs import Constant, Program

Arrays = dict[str, np.ndarray]

# Memory addresses and source locations, which differ between runs of the same function.
_INCIDENTAL = re.compile(r" at (0x[0-9a-fA-F]+|.+:\d+)")
_ROUNDING = 0.75  # Numbers agree if this share of their digits do: 12 in float64, and 5 in float32.
_APART = 1e-3  # A number near 0 may also move by this share of the gap to its neighbours.
_INNER = 1e-9  # The package's own matrices come from linear solves, and differ by up to 1e-11.
_GOLDEN = (5**0.5 - 1) / 2


class Identity(NamedTuple):
    """All that sets a sweep's results.

    Attributes:
        precision: the name of the working precision.
        parameters: a digest of the parameters.
        function: a digest of the traced function, with every number in it.
        form: a digest of that function without its real numbers.
        numbers: for each array of those, the share by which it may differ, its norm and a
            weighted sum.
        columns: the parameters themselves, by path.
    """

    precision: str
    parameters: str
    function: str
    form: str
    numbers: np.ndarray
    columns: Arrays


def identify(program: Program, shared: list, names: list[str], columns: Arrays) -> Identity:
    """The identity of a traced function, what it closes over, its outputs' names and its rows."""
    inner: list[np.ndarray] = []
    outer: list[np.ndarray] = []
    form = _digest([_digest(program.fingerprint(), inner), _digest(shared, outer), names])
    share = _tolerance(precision := jnp.result_type(float))
    # Processors round arrays differently. A single number was most likely typed, and so changed.
    numbers = [(share * (array.size > 1), *_summary(array)) for array in outer]
    numbers += [(max(share, _INNER), *_summary(array)) for array in inner]
    digests = _digest(list(columns.values())), _digest([program.fingerprint(), shared, names])
    return Identity(precision.name, *digests, form, np.reshape(numbers, (-1, 3)), columns)


def same_columns(ours: Arrays, theirs: Arrays) -> bool:
    """Whether two sets of parameters differ by no more than rounding."""
    pairs = zip(ours.values(), theirs.values(), strict=True)
    return len(ours) == len(theirs) and all(_same_column(*pair) for pair in pairs)


def same_numbers(ours: np.ndarray, theirs: np.ndarray, exact_scalars: bool = False) -> bool:
    """Whether the numbers of two functions of one form differ by no more than rounding."""
    if ours.shape != theirs.shape or theirs.dtype.kind != "f":
        return False
    share, norm, _ = ours.T
    share = share if exact_scalars else np.maximum(share, _tolerance(jnp.result_type(float)))
    return bool(np.all(np.abs(ours - theirs)[:, 1:] <= (share * norm)[:, None]))


def _same_column(ours: np.ndarray, theirs: np.ndarray) -> bool:
    if (ours.shape, ours.dtype) != (theirs.shape, theirs.dtype):
        return False
    if ours.dtype.kind == "c":
        return _same_column(ours.real, theirs.real) and _same_column(ours.imag, theirs.imag)
    finite = np.isfinite(ours)
    if ours.dtype.kind != "f" or not finite.any():
        return np.array_equal(ours, theirs, equal_nan=True)
    # Near 0, `linspace` errs by a rounding of its ends. The gaps keep `logspace` from that leeway.
    values, place = np.unique(ours[finite], return_inverse=True)
    gaps = np.diff(values, prepend=-np.inf, append=np.inf)
    gap, share = np.minimum(gaps[:-1], gaps[1:])[place], _tolerance(ours.dtype)
    allowed = share * np.abs(ours[finite]) + np.minimum(share * np.abs(values).max(), _APART * gap)
    close = np.abs(ours[finite] - theirs[finite]) <= allowed
    return close.all() and np.array_equal(ours[~finite], theirs[~finite], equal_nan=True)


def _tolerance(dtype: Any) -> float:
    return float(np.finfo(dtype).eps) ** _ROUNDING


def _summary(array: np.ndarray) -> tuple[float, float]:
    """A norm and a weighted sum. The weights are irregular, so that any change moves it."""
    values = np.concatenate([array.real.ravel(), array.imag.ravel()][: 1 + np.iscomplexobj(array)])
    values = np.where(np.isfinite(values), values, 0).astype(float)
    weights = (1 + np.arange(len(values)) * _GOLDEN % 1) / 2
    scale = np.abs(values).max(initial=0) or 1
    values = values / scale
    return scale * np.sqrt(np.sum(values**2)), scale * np.sum(weights * values) / 2


def _digest(tree: Any, numbers: list[np.ndarray] | None = None) -> str:
    """A hash of nested sequences that is the same in every process.

    If a list of `numbers` is given, the finite real numbers are left out and put there.
    """
    digest = hashlib.sha256()

    def add(value: Any) -> None:
        if isinstance(value, np.ndarray | jax.Array):
            keys = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
            array = np.asarray(jax.random.key_data(value) if keys else value)
            value = Constant(array.dtype.str, array.shape, array.tobytes())
        if numbers is not None and isinstance(value, Constant) and value.dtype[1] in "fc":
            numbers.append(array := np.frombuffer(value.data, value.dtype))
            infinite = np.flatnonzero(~np.isfinite(array))
            value = value.dtype, value.shape, infinite.tobytes(), repr(array[infinite].tolist())
        if isinstance(value, tuple | list):
            digest.update(b"(%d" % len(value))
            for part in value:
                add(part)
        else:
            text = value if isinstance(value, bytes) else _INCIDENTAL.sub("", repr(value)).encode()
            digest.update(b"%d:%b" % (len(text), text))

    add(tree)
    return digest.hexdigest()
