"""What a command delivers: its summary, and its files, which appear together or not at all."""

import contextlib
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxeik.caustic.caustic import Caustic
from jaxeik.solution import Solution
from jaxeik.status import Status
from jaxeik.storage import atomic_path, make_folder

Files = dict[str, Callable[[Path], Any]]

_OURS = re.compile(r"(solution|field)(-\d+)?\.npz|field\.png")
_ROWS_AT_ONCE = 50_000
_TRUSTED = 0.1  # of the distance from the caustic; a result with more error is only a sketch


def deliver(folder: Path, files: Files, lines: Sequence[str]) -> None:
    """Write the files, then print the summary."""
    folder = make_folder(folder)
    with contextlib.ExitStack() as stack:
        for name, write in files.items():
            write(stack.enter_context(atomic_path(folder / name)))
    print(*lines, f"wrote {', '.join(files)} in {folder}", sep="\n")
    older = sorted(
        {path.name for path in folder.iterdir() if _OURS.fullmatch(path.name)} - set(files)
    )
    if older and "solution.csv" in files:
        print(f"note: {', '.join(older)} there came from an earlier run")


def numbered(stem: str, count: int) -> list[str]:
    return [f"{stem}.npz"] if count == 1 else [f"{stem}-{n + 1}.npz" for n in range(count)]


def shadow_files(solutions: Sequence[Solution], points: np.ndarray | None, title: str) -> Files:
    from jaxeik.plot.shadow import draw_shadow

    names = numbered("solution", len(solutions))
    files: Files = {name: solution.save for name, solution in zip(names, solutions, strict=True)}
    files["solution.csv"] = lambda path: _write_table(path, solutions)
    files["shadow.png"] = draw_shadow(solutions, points, title).savefig
    return files


def _write_table(path: Path, solutions: Sequence[Solution]) -> None:
    with open(path, "w", encoding="ascii", newline="") as stream:
        stream.write("u,v,x,y,error,valid,arc\n")
        for number, solution in enumerate(solutions, start=1):
            columns = *np.meshgrid(solution.u, solution.v), solution.x, solution.y
            table = np.stack([*columns, solution.error, solution.valid], axis=-1).reshape(-1, 6)
            line = f"%r,%r,%r,%r,%r,%d,{number}\n"
            for start in range(0, len(table), _ROWS_AT_ONCE):
                block = table[start : start + _ROWS_AT_ONCE]
                stream.write(line * len(block) % tuple(block.ravel().tolist()))


def summary(name: str, caustic: Caustic, solution: Solution) -> list[str]:
    """A solution in a few lines for the terminal."""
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
