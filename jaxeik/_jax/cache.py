"""Compiled programs kept on disk between runs of the command line.

JAX's own cache saves the compilation, but each run would still trace and lower every program
to learn its key, which takes longer than all the rest. Here the key is known beforehand: the
function, the shapes of its arguments, the package's source and the machine.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox
import jax
from jax.experimental import serialize_executable

from jaxeik.errors import InputError
from jaxeik.storage import atomic_path

_PROGRAMS_KEPT = 100
_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"


class ProgramCache:
    """A folder of programs. It holds machine code, so only its owner may write to it."""

    def __init__(self, folder: Path, device: jax.Device) -> None:
        self._folder, self._device = folder, device
        self._loaded: dict[str, Callable[..., Any]] = {}

    def run(self, description: str, function: Callable[..., Any], leaves: list[Any]) -> Any:
        """`function(*leaves)`, where `description` tells the function from every other."""
        shapes = [(kind.str_short(), kind.weak_type) for kind in map(jax.typeof, leaves)]
        text = repr((description, shapes, self._setting, jax.dtypes.canonicalize_dtype(float)))
        key = hashlib.sha256(text.encode()).hexdigest()[:32]
        if key not in self._loaded:
            path = self._folder / f"{key}.program"
            self._loaded[key] = self._load(path) or self._compile(path, function, leaves)
        return self._loaded[key](*leaves)

    @functools.cached_property
    def _setting(self) -> tuple[str, ...]:
        sources = sorted(Path(__file__).parent.parent.rglob("*.py"))
        digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
        versions = jax.__version__, self._device.client.platform_version, equinox.__version__
        machine = platform.node(), platform.python_version(), self._device.device_kind
        return digest, *versions, *machine, str(self._device), os.environ.get("XLA_FLAGS", "")

    def _load(self, path: Path) -> Callable[..., Any] | None:
        try:
            content = path.read_bytes()
            if content[:32] != hashlib.sha256(content[32:]).digest():
                return None
            path.touch()
            code, inputs, skeleton = pickle.loads(content[32:])
            return serialize_executable.deserialize_and_load(
                code, inputs, jax.tree.structure(skeleton), self._device.client, [self._device]
            )
        except Exception:  # whatever is wrong with it, compiling again mends it
            return None

    def _compile(self, path: Path, function: Callable[..., Any], leaves: list[Any]) -> Any:
        def program(*leaves: Any) -> Any:
            return function(*leaves)

        # A program that JAX's cache supplies cannot be saved again, so keep this one out of it.
        program.__name__ = f"shelved_{path.stem}"
        lowered = function.lower(*leaves)  # type: ignore[attr-defined]
        if "lapack" in lowered.as_text():  # only lowering links those routines
            return lowered.compile()
        least = jax.config.values[_THRESHOLD]
        jax.config.update(_THRESHOLD, 1e9)
        try:
            executable = lowered.compile()
        finally:
            jax.config.update(_THRESHOLD, least)
        with contextlib.suppress(InputError, OSError, ValueError, NotImplementedError):
            code, inputs, outputs = serialize_executable.serialize(executable)
            # Equinox's modules survive pickling, but their tree structures do not.
            content = pickle.dumps((code, inputs, outputs.unflatten([0] * outputs.num_leaves)))
            with atomic_path(path) as temporary:
                temporary.write_bytes(hashlib.sha256(content).digest() + content)
            by_age = sorted(self._folder.glob("*.program"), key=os.path.getmtime)
            for old in by_age[:-_PROGRAMS_KEPT]:
                old.unlink()
        return executable
