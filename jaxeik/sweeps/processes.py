"""What the processes of a `jax.distributed` job tell each other. Alone, none of it costs."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np

from jaxeik.errors import InputError

_MESSAGE_BYTES = 1024


def gather(arrays: list[np.ndarray]) -> list[np.ndarray]:
    """Every process's arrays, of equal shapes, joined along their first axis."""
    if jax.process_count() == 1:
        return arrays
    from jax.experimental.multihost_utils import process_allgather

    # As one block of bytes: one exchange, and no bit changes.
    data = [np.ascontiguousarray(array).reshape(-1).view(np.uint8) for array in arrays]
    blocks = np.split(
        process_allgather(np.concatenate(data)), np.cumsum([len(d) for d in data[:-1]]), axis=1
    )
    return [
        np.ascontiguousarray(block)
        .view(array.dtype)
        .reshape(len(block) * len(array), *array.shape[1:])
        for block, array in zip(blocks, arrays, strict=True)
    ]


def from_first(arrays: list[np.ndarray]) -> list[np.ndarray]:
    """The first process's arrays."""
    return [joined[: len(own)] for joined, own in zip(gather(arrays), arrays, strict=True)]


def check_same(description: str) -> None:
    """Refuse, in every process, a sweep that the processes describe differently."""
    if len(set(_gather_text(description))) > 1:
        raise InputError(
            "the processes were given different sweeps; call sweep with the same function, "
            "the whole of the parameters and the same chunk_size in each"
        )


@contextlib.contextmanager
def failing_together() -> Iterator[None]:
    """Raise one process's InputError in all of them, which would otherwise wait for it."""
    try:
        yield
    except InputError as error:
        _gather_text(str(error))
        raise
    for message in _gather_text(""):
        if message:
            raise InputError(message)


def _gather_text(text: str) -> list[str]:
    [texts] = gather([np.array([text.encode(errors="replace")], f"S{_MESSAGE_BYTES}")])
    return [each.decode(errors="replace") for each in texts]
