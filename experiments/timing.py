"""What the benchmarks share."""

import os
import platform
import time
from pathlib import Path

import jax
import numpy as np


def best_time(function, seconds=1.5, least=3):
    """The shortest of repeated calls, after one to warm up."""
    jax.block_until_ready(function())
    times, stop = [], time.perf_counter() + seconds
    while len(times) < least or time.perf_counter() < stop:
        times.append(once(function))
    return min(times)


def best_times(*functions, rounds=4):
    """`best_time` of each, in turns, so that a change in the machine's pace reaches them all."""
    turns = [[best_time(function, 0.4, least=1) for function in functions] for _ in range(rounds)]
    return np.min(turns, axis=0)


def once(function):
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor()
    return f"{processor}, {os.cpu_count()} cores; JAX {jax.__version__}, NumPy {np.__version__}"


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))
