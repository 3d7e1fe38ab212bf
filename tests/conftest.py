import contextlib
import gc
import os
from pathlib import Path

import jax
import pytest

os.environ["JAXEIK_CACHE"] = "off"
os.environ["MPLBACKEND"] = "agg"

gc.set_threshold(200_000, 20, 100)  # tracing makes objects by the million

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

MOST_MAPS = 30_000  # each compiled kernel takes some, and Linux allows a process 65,530


@pytest.fixture(autouse=True)
def _bounded_memory():
    """Drop the compiled programs when a worker holds too many. Until then, tests share them."""
    yield
    with contextlib.suppress(FileNotFoundError):
        if Path("/proc/self/maps").read_bytes().count(b"\n") > MOST_MAPS:
            jax.clear_caches()
            gc.collect()
