"""Compiled programs kept on disk between runs.

JAX's own cache saves the compilation, but each run must still trace and lower a program to learn
its key, which takes as long again. Here most keys are known beforehand: the function, the types
of its arguments, the package's source, JAX's settings and the machine. A program that holds more
than these tell, such as a user's formula, is lowered and known by its text.
"""

import atexit
import contextlib
import copyreg
import dataclasses
import enum
import functools
import hashlib
import os
import pickle
import platform
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np

from jaxeik.errors import InputError
from jaxeik.storage import PathLike, atomic_path, make_folder

MOST_BYTES = 2**28  # about two hundred programs

_PACKAGE = Path(__file__).parent.parent
_LIBRARIES = "jax", "jaxlib", "equinox", "numpy"  # importing jaxeik loads them all
_CHECKSUM = hashlib.sha256().digest_size

# This package's programs, JAX's, and the tuning of a GPU's kernels that JAX keeps beside them.
_KEPT = "*.program", f"*-{'[0-9a-f]' * 64}-cache", "xla_gpu_per_fusion_autotune_cache_dir/*"
_JAX_FOLDER = "jax_compilation_cache_dir"

folder_in_use: Path | None = None
_lent_to_jax: str | None = None


def cache_programs(folder: PathLike | Literal[False] | None = None) -> Path | None:
    """Keep compiled programs on disk, so that later runs start sooner.

    It serves plain calls and sweeps. For functions under your own `jax.jit`, it turns on JAX's
    persistent cache in the same folder. If you have set `jax_compilation_cache_dir` already, that
    is left alone, and takes all programs.

    Args:
        folder: where to keep them, or False to stop. None is the command line's folder:
            `$JAXEIK_CACHE` (which may be `off`), else `jaxeik` in the user's cache folder.

    Returns:
        The folder, or None if there is none. Each run cuts it down to 256 MiB, and it is safe to
        delete.

    Example:
        >>> je.cache_programs("programs").name
        'programs'
        >>> je.cache_programs(False)
    """
    global _lent_to_jax
    from jax.experimental.compilation_cache import compilation_cache

    keep_in(folder)
    wanted = None if folder_in_use is None else str(folder_in_use)
    if not _user_has_a_cache() and wanted != jax.config.values[_JAX_FOLDER]:
        jax.config.update(_JAX_FOLDER, _lent_to_jax := wanted)
        compilation_cache.reset_cache()  # JAX reads its setting only once.
        # JAX bounds its cache only if the package filelock is installed. A run may be killed, so
        # the folder is trimmed at its start as well as at its end.
        atexit.unregister(_trim)
        if folder_in_use is not None:
            _trim(folder_in_use)
            atexit.register(_trim, folder_in_use)
    return folder_in_use


def keep_in(folder: PathLike | Literal[False] | None = None) -> None:
    """`cache_programs` for this package's own programs alone, which changes no setting of JAX's."""
    global folder_in_use
    if folder is None:
        folder_in_use = _usual_folder()
    else:
        folder_in_use = None if folder is False else _private_folder(folder)


def _user_has_a_cache() -> bool:
    return jax.config.values[_JAX_FOLDER] not in (None, "", _lent_to_jax)


def _usual_folder() -> Path | None:
    chosen = os.environ.get("JAXEIK_CACHE")
    if chosen != "off":
        with contextlib.suppress(InputError, RuntimeError):  # a run needs no cache, and no home
            home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
            return _private_folder(chosen or Path(home or Path.home() / ".cache") / "jaxeik")
    return None


def _private_folder(path: PathLike) -> Path:
    folder = make_folder(path, mode=0o700).absolute()
    about = folder.stat()
    shared = os.name == "posix" and (about.st_uid != os.getuid() or about.st_mode & 0o022)
    if shared or not os.access(folder, os.W_OK):
        raise InputError(
            f"{path} would hold machine code, so you alone must be able to write to it; "
            "name a new folder"
        )
    return folder


def executable(function: Any, arguments: Any, device: Any, identity: Any = None) -> Callable:
    """The jitted `function`, compiled for these arguments on one device, or read from the disk.

    It must be jitted with `keep_unused`, or its text would not say which arguments it reads.
    `identity` is all that tells the function from others, if that is known.
    """
    if folder_in_use is None:
        return function.lower(*arguments).compile()
    inputs = jax.tree.structure((tuple(arguments), {}))
    path = None
    if identity is not None:
        with contextlib.suppress(_Opaque):
            path = _path(folder_in_use, device, _describe(identity), types(arguments))
    if path is not None and (found := _read(path, device, inputs)):
        return found
    lowered = function.lower(*arguments)
    text, outputs = lowered.as_text(), None
    if path is None or "custom_call" in text:  # only lowering links LAPACK's routines
        try:
            path = _path(folder_in_use, device, _digest(lowered, text), types(arguments))
        except _Opaque:
            return lowered.compile()
        outputs = lowered.out_tree
        if found := _read(path, device, inputs, outputs):
            return found
    if _user_has_a_cache():
        return lowered.compile()
    # A program that JAX's cache supplies has lost the machine code that would be saved. So JAX must
    # not keep this one, and it has no public way to say that for one thread.
    from jax._src.config import persistent_cache_min_compile_time_secs

    with persistent_cache_min_compile_time_secs(np.inf):
        compiled = lowered.compile()
    _write(path, compiled, with_outputs=outputs is None)
    return compiled


def types(arguments: Any) -> tuple:
    leaves = map(jax.typeof, jax.tree.leaves(arguments))
    return tuple((leaf.shape, leaf.dtype, leaf.weak_type) for leaf in leaves)


def settings() -> tuple:
    """JAX's settings, as this thread has them now. Where it keeps programs does not alter them."""
    return tuple(item for item in jax.config.values.items() if item[0] != _JAX_FOLDER)


class _Opaque(Exception):
    """No key can be sure to tell this object from others."""


def _describe(value: Any) -> Any:
    """Nested lists that are equal, in any process, only for values that act alike."""
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _describe([value.node_data(), *value.children()])
    if type(value) in (tuple, list):
        return list(map(_describe, value))
    if isinstance(value, tuple):  # a named one
        return _describe([type(value), *value])
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _describe(
            [type(value), *(getattr(value, f.name) for f in dataclasses.fields(value))]
        )
    if isinstance(value, int | float | complex | str | np.number | enum.Enum | None):
        return repr(value)
    if type(value).__module__.startswith("equinox.") and not callable(value):
        return repr(value)  # its mark for a missing field
    module, name = getattr(value, "__module__", ""), getattr(value, "__qualname__", "<")
    known = module.partition(".")[0] == _PACKAGE.name or (
        module == "builtins" and isinstance(value, type)
    )
    if not known or "<" in name or hasattr(value, "__self__"):  # a closure holds more than a name
        raise _Opaque
    return f"{module}.{name}"


def _digest(lowered: Any, text: str) -> str:
    """A hash of a lowered program, with the large constants that JAX leaves out of its text."""
    if "callback" in text:  # it refers to objects of this process
        raise _Opaque
    digest = hashlib.sha256(text.encode())
    try:
        for constant in lowered._lowering.const_args if "jax.const" in text else ():
            digest.update(np.asarray(constant).tobytes())
    except (AttributeError, TypeError) as error:
        raise _Opaque from error
    return digest.hexdigest()


def _path(folder: Path, device: Any, *program: Any) -> Path:
    hardware = device.client.platform_version, device.device_kind, device.id, _processor()
    context = _software(), hardware, sorted(settings()), os.environ.get("XLA_FLAGS")
    return folder / f"{hashlib.sha256(repr((program, context)).encode()).hexdigest()[:32]}.program"


@functools.cache
def _software() -> tuple[str, ...]:
    source = b"\0".join(path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))
    versions = (sys.modules[name].__version__ for name in _LIBRARIES)
    return hashlib.sha256(source).hexdigest(), sys.version, *versions


@functools.cache
def _processor() -> str:
    """The instructions that the processor has, or failing that the machine's name."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return f"{platform.machine()} {platform.node()}"


def _read(path: Path, device: Any, inputs: Any, outputs: Any = None) -> Callable | None:
    from jax.experimental.serialize_executable import deserialize_and_load

    try:
        content = path.read_bytes()
        if content[:_CHECKSUM] != hashlib.sha256(content[_CHECKSUM:]).digest():
            return None
        os.utime(path)
        code, skeleton = pickle.loads(content[_CHECKSUM:])
        outputs = jax.tree.structure(skeleton) if outputs is None else outputs
        return deserialize_and_load(code, inputs, outputs, device.client, [device])
    except Exception:  # whatever is wrong with it, compiling again replaces it
        return None


def _write(path: Path, compiled: Any, with_outputs: bool) -> None:
    from jax.experimental.layout import Layout
    from jax.experimental.serialize_executable import serialize

    with contextlib.suppress(Exception):  # a program that cannot be kept still runs
        # JAX knows this mark by its identity. A copy would give each result a type of its own.
        copyreg.pickle(type(Layout.AUTO), lambda _: (getattr, (Layout, "AUTO")))
        code, _, outputs = serialize(compiled)
        # Equinox's modules survive pickling, but their tree structures do not.
        skeleton = outputs.unflatten([0] * outputs.num_leaves) if with_outputs else None
        content = pickle.dumps((code, skeleton))
        with atomic_path(path) as temporary:
            temporary.write_bytes(hashlib.sha256(content).digest() + content)
        _trim(path.parent)


def _trim(folder: Path) -> None:
    """Delete the programs that have gone unused for longest, down to the limit."""
    total = 0
    with contextlib.suppress(OSError):  # Another process may be trimming it too.
        files = [(path.stat(), path) for pattern in _KEPT for path in folder.glob(pattern)]
        for about, path in sorted(files, key=lambda file: -max(file[0].st_atime, file[0].st_mtime)):
            total += about.st_size
            if total > MOST_BYTES:
                path.unlink(missing_ok=True)
