"""JAX's settings for one command: float64, the device and the cache of compiled programs."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import jax

from jaxeik._jax import RUNNER
from jaxeik._jax.cache import ProgramCache
from jaxeik.errors import InputError


@contextlib.contextmanager
def configured(device: str | None) -> Iterator[None]:
    jax.config.update("jax_enable_x64", True)
    chosen = None if device is None else find_device(device)
    folder, runner = cache_folder(), None
    if folder is not None:
        runner = ProgramCache(folder, chosen or jax.local_devices()[0]).run
        if jax.config.values["jax_compilation_cache_dir"] is None:
            jax.config.update("jax_compilation_cache_dir", str(folder / "jax"))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    token = RUNNER.set(runner)
    try:
        with jax.default_device(chosen):
            yield
    finally:
        RUNNER.reset(token)


def cache_folder() -> Path | None:
    """The user's own cache folder, or None if it is turned off, read-only or open to others."""
    chosen = os.environ.get("JAXEIK_CACHE")
    if chosen == "off":
        return None
    try:
        home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folder = Path(chosen or Path(home or Path.home() / ".cache") / "jaxeik")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        about = folder.stat()
    except (OSError, RuntimeError):
        return None
    shared = os.name == "posix" and (about.st_uid != os.getuid() or about.st_mode & 0o022)
    return None if shared or not os.access(folder, os.W_OK) else folder


def find_device(name: str) -> jax.Device:
    """The device that a name such as cpu, gpu or gpu:1 stands for."""
    kind, _, number = name.lower().partition(":")
    if kind not in ("cpu", "gpu", "cuda", "tpu") or not (number or "0").isdecimal():
        raise InputError(f"--device {name} is unknown; use cpu, gpu, or gpu:1 for a second GPU")
    try:
        devices = jax.local_devices(backend=kind)
    except RuntimeError:
        raise InputError(
            f"--device {name}: JAX finds no {kind.upper()} here; for an NVIDIA GPU install "
            "jaxeik[cuda], or use --device cpu"
        ) from None
    if int(number or 0) >= len(devices):
        raise InputError(f"--device {name} is missing; the last one is {kind}:{len(devices) - 1}")
    return devices[int(number or 0)]
