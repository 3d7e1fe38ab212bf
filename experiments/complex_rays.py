"""The accuracy and the cost of ComplexRays on the reference cases, beside AngleMarch."""

import time

import jax
import numpy as np

import jaxeik as je


def timed(example, method):
    """The solution, and the least processor time of three runs after compilation."""
    seconds = []
    for _ in range(4):
        start = time.process_time()
        solution = jax.block_until_ready(je.solve(example.caustic, example.v_max, method=method))
        seconds.append(time.process_time() - start)
    return solution, min(seconds[1:])


def main():
    jax.config.update("jax_enable_x64", True)
    print("| Case | Relative error | Within 3 × `error` | Valid | Time over `AngleMarch`'s |")
    print("|---|---|---|---|---|")
    for name in je.examples.NAMES:
        example = getattr(je.examples, name)()
        solution, seconds = timed(example, je.ComplexRays())
        x, y = example.exact(solution.u, solution.v)
        covered = np.hypot(solution.x - x, solution.y - y) <= 3 * solution.error
        print(
            f"| {name} | {example.relative_error(solution):.0e} | {covered.mean():.0%} "
            f"| {solution.valid.mean():.0%} | {seconds / timed(example, je.AngleMarch())[1]:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
