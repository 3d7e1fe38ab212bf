"""The wave in kinked, rounded and noisy sound channels, against each table's normal modes.

Run: python experiments/rough_media.py [FREQUENCY ...]
"""

import sys
import time
from pathlib import Path

import jax
import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import ducts


def main(frequencies):
    jax.config.update("jax_enable_x64", True)
    points = ducts.RANGES[None], ducts.DEPTHS[:, None]
    for frequency in frequencies:
        print(f"{frequency:g} Hz: error, covered, estimate over error, time over the smooth duct's")
        k, times = 2 * np.pi * frequency, []
        for name, (*_, depth) in ducts.DUCTS.items():
            index = ducts.table(name)
            family = ducts.source(index, depth)
            found = family.field(*points, k, return_error=True)
            error, covered, ratio = ducts.judged(*found, ducts.modes(index, depth, k))
            start = time.process_time()
            family.field(*points, k).block_until_ready()
            times.append(time.process_time() - start)
            print(f"  {name:30} {error:.3f} {covered:.1%} {ratio:.1f} {times[-1] / times[0]:.1f}")


if __name__ == "__main__":
    main([float(each) for each in sys.argv[1:]] or [100, 200])
