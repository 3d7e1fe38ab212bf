"""A solution in a few lines for the terminal."""

import numpy as np

from jaxeik.caustic.caustic import Caustic
from jaxeik.solution import Solution
from jaxeik.status import Status

_TRUSTED = 0.1  # of the distance from the caustic; a result with more error is only a sketch


def describe(name: str, caustic: Caustic, solution: Solution) -> list[str]:
    u, v, x, y, error, valid = (
        np.asarray(getattr(solution, field)) for field in ("u", "v", "x", "y", "error", "valid")
    )
    shape = "closed" if caustic.closed else "open"
    side = "left" if np.asarray(caustic.side) > 0 else "right"
    lines = [f"{name}: {shape}, travel time {u[-1]:.6g}, shadow on the {side}"]
    if caustic.fit is not None:
        lines.append(f"  fit        {caustic.fit.summary()}")
    chosen = (f", {key} {_span(value)}" for key, value in solution.regularisation.items())
    lines.append(f"  method     {solution.method}{''.join(chosen)}")
    lines.append(f"  mesh       {len(u)} x {len(v)}, to v = {v[-1]:.4g}")
    share = f"{np.floor(100 * valid.mean()):.0f}% of the nodes"
    if not valid.all():
        share += f"; every column to v = {v[max(int(valid.all(axis=1).sum()) - 1, 0)]:.3g}"
    if valid[1:].any():
        distance = np.hypot(x - x[0], y - y[0])[valid]
        size, scale = (np.sqrt(np.mean(a**2)) for a in (error[valid], distance))
        lines.append(f"  {'trusted' if size <= _TRUSTED * scale else 'rough  '}    {share}")
        lines.append(f"  error      about {size:.1e} there, {size / scale:.1e} of the distance")
    else:
        lines.append("  unusable   no node of the shadow is valid")
    if status := Status(int(solution.status)):
        lines.append(f"  warning    {status.message}")
    return lines


def _span(value: object) -> str:
    least, most = np.min(np.asarray(value)), np.max(np.asarray(value))
    return f"{least:.3g}" if least == most else f"{least:.3g} to {most:.3g}"
