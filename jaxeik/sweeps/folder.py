"""The folder of a sweep: a mark that says which sweep it is, and a file for each chunk."""

import os
import re
from pathlib import Path

import numpy as np

from jaxeik.errors import InputError
from jaxeik.storage import PathLike, make_folder, read_arrays, write_arrays
from jaxeik.sweeps.members import Members

VERSION = 1

_MARK = "sweep.npz"
_MARK_KIND, _CHUNK_KIND = "jaxeik sweep", "jaxeik sweep chunk"
_CHUNK_NAME = re.compile(r"members-(\d{9})-(\d{9})\.npz")
_DIFFERENCES = {
    "precision": "another precision",
    "parameters": "other parameters",
    "function": "another function, or another version of jaxeik or JAX",
}


class Folder:
    """Claims a new or empty folder for a sweep, or opens one that belongs to it."""

    def __init__(self, path: PathLike, members: Members, identity: dict[str, str]) -> None:
        self._path, self._members, self._identity = make_folder(path), members, identity
        self._keys = [f"values{place}" for place in members.paths[:-1]] + ["status"]
        if (self._path / _MARK).exists():
            self._check(self._path, read_arrays(self._path / _MARK, _MARK_KIND, VERSION)[1])
        elif any(not name.startswith(".") for name in os.listdir(self._path)):
            raise InputError(f"{path} holds files that are not a sweep's; name a new folder")
        else:
            mark = {**identity, "num_members": len(members)}
            write_arrays(self._path / _MARK, _MARK_KIND, VERSION, mark)

    def load(self, results: list[np.ndarray], done: np.ndarray) -> None:
        """Copy every saved chunk into `results`, and mark its members `done`."""
        for name in sorted(os.listdir(self._path)):
            if match := _CHUNK_NAME.fullmatch(name):
                span = slice(*map(int, match.groups()))
                for result, part in zip(results, self._read(span), strict=True):
                    result[span] = part
                done[span] = True

    def save(self, span: slice, parts: list[np.ndarray]) -> None:
        arrays = {**self._identity, "span": [span.start, span.stop]}
        arrays.update(zip(self._keys, parts, strict=True))  # type: ignore[arg-type]
        write_arrays(self._file(span), _CHUNK_KIND, VERSION, arrays)

    def _file(self, span: slice) -> Path:
        return self._path / f"members-{span.start:09d}-{span.stop:09d}.npz"

    def _read(self, span: slice) -> list[np.ndarray]:
        path = self._file(span)
        try:
            arrays = read_arrays(path, _CHUNK_KIND, VERSION)[1]
        except InputError as error:
            raise InputError(f"{error}, or delete it to compute that chunk again") from error
        self._check(path, arrays)
        parts = [arrays.get(key, np.empty(())) for key in self._keys]
        wanted = [(span.stop - span.start, *output.shape) for output in self._members.outputs]
        in_place = np.array_equal(arrays.get("span", ()), [span.start, span.stop])
        if not in_place or [part.shape for part in parts] != wanted:
            raise InputError(f"{path} was renamed or changed; delete it to compute it again")
        return parts

    def _check(self, path: Path, arrays: dict[str, np.ndarray]) -> None:
        for key, value in self._identity.items():
            if str(arrays.get(key)) != value:
                raise InputError(
                    f"{path} belongs to a sweep with {_DIFFERENCES[key]}; "
                    "name a new folder, or delete it"
                )
