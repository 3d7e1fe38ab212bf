"""A command's files, which appear all together or not at all."""

import contextlib
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxeik.solution import Solution
from jaxeik.storage import atomic_path, make_folder

Files = dict[str, Callable[[Path], Any]]

_OURS = re.compile(r"(solution|field)(-\d+)?\.npz|field\.png")
_ROWS_AT_ONCE = 50_000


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
