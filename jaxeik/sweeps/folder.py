"""The folder of a sweep: a mark that says which sweep it is, and a file for each chunk."""

import ast
import collections
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxeik._jax.devices import host_bytes
from jaxeik.errors import InputError, warn
from jaxeik.status import Status
from jaxeik.storage import MAX_ARCHIVE_BYTES, PathLike, make_folder, read_arrays, write_arrays
from jaxeik.sweeps.identity import Arrays, Identity, same_columns, same_numbers

VERSION = 2  # Of the mark. Version 1 has digests alone: no parameters, form or numbers.
CHUNK_VERSION = 1

_MARK = "sweep.npz"
_MARK_KIND, _CHUNK_KIND = "jaxeik sweep", "jaxeik sweep chunk"
_CHUNK_NAME = re.compile(r"members-(\d{9})-(\d{9})\.npz")
_PRIVATE = re.compile(r"\._(?![^\[]*\])")  # an attribute such as ._chart, but no text in a key


class Folder:
    """Claims a new or empty folder for a sweep, or opens one that belongs to it."""

    def __init__(self, path: PathLike, count: int, identity: Identity, keep_earlier: bool) -> None:
        self._path, self._identity = make_folder(path), identity
        if not (self._path / _MARK).exists():
            if any(not name.startswith(".") for name in os.listdir(self._path)):
                raise InputError(f"{path} holds files that are not a sweep's; name a new folder")
            self._write_mark({"parameters": identity.parameters, "num_members": count})
        self._mark = _read_mark(self._path)
        if fault := _difference(identity, self._mark, any_function=keep_earlier):
            raise InputError(
                f"{path} belongs to a sweep with {fault}. je.load({str(path)!r}) reads what it "
                "holds; to start again, name a new folder"
            )

    def load(self, results: Arrays, done: np.ndarray) -> None:
        """Copy every saved chunk into `results`, and mark its members `done`."""
        outdated = np.zeros_like(done)
        for path, span, arrays in _chunks(self._path, self._mark):
            if _layout(arrays) == _layout(results):
                for key, result in results.items():
                    result[span] = arrays[key]
                done[span] = True
            elif _layout(_meshes(arrays)) == _layout(_meshes(results)) != {}:
                outdated[span] = True
            else:
                raise InputError(
                    f"{path} holds values of other names or shapes than this function gives; "
                    "je.load reads its folder. Name a new folder, or delete it"
                )
        if count := np.sum(outdated & ~done):
            warn(
                f"{count:,} whole solutions in {self._path} have the inner tables of another "
                "version of jaxeik, and are solved again"
            )
        if self._identity.function not in _functions(self._mark) or "form" not in self._mark:
            self._write_mark(self._mark | {"other_functions": _functions(self._mark)})

    def save(self, span: slice, arrays: Arrays) -> None:
        path = self._path / f"members-{span.start:09d}-{span.stop:09d}.npz"
        marks = {key: self._mark[key] for key in ("precision", "parameters")}
        marks |= {
            "function": np.array(self._identity.function),
            "span": np.array([span.start, span.stop]),
        }
        write_arrays(path, _CHUNK_KIND, CHUNK_VERSION, marks | arrays)

    def _write_mark(self, entries: dict[str, Any]) -> None:
        """The mark takes this function, but keeps the parameters that it was first given."""
        precision, _, function, form, numbers, columns = self._identity
        if _given(entries) or sum(a.nbytes for a in columns.values()) > MAX_ARCHIVE_BYTES // 2:
            columns = {}
        ours = {"precision": precision, "function": function, "form": form, "numbers": numbers}
        self._mark = {key: np.asarray(value) for key, value in (entries | columns | ours).items()}
        write_arrays(self._path / _MARK, _MARK_KIND, VERSION, self._mark)


def read_sweep(path: PathLike) -> tuple[Any, np.ndarray, Any]:
    """The values, status and parameters. A missing member is `Status.MISSING`, and NaN or 0."""
    if not (Path(path) / _MARK).exists():
        raise InputError(
            f"{path} is not the folder of a sweep: it has no {_MARK}; name the folder that "
            "je.sweep was given, or a solution's file"
        )
    mark = _read_mark(Path(path))
    count = int(mark["num_members"])
    results = {"status": np.full(count, Status.MISSING, np.int32)}
    for file, span, arrays in _chunks(Path(path), mark):
        for key, part in arrays.items():
            if is_private(key):
                continue
            if key not in results:
                check_memory(count, part[0].nbytes)
                blank = np.nan if part.dtype.kind in "fc" else 0
                results[key] = np.full((count, *part.shape[1:]), blank, part.dtype)
            if part.shape != results[key][span].shape:
                raise InputError(f"{file} has another shape for {key}; delete it")
            results[key][span] = part
    status = results.pop("status")
    if missing := np.sum(status == Status.MISSING):
        warn(
            f"{path} lacks {missing:,} of its {count:,} members, which have Status.MISSING; "
            "run the sweep again to finish it"
        )
    given = {key: column for key, column in _given(mark).items() if not is_private(key)}
    return _rebuild(results), status, _rebuild(given)


def is_private(path: str) -> bool:
    return bool(_PRIVATE.search(path))


def check_memory(count: int, member_bytes: int) -> None:
    if count * member_bytes > host_bytes():
        raise InputError(
            f"the results of {count:,} members would take {count * member_bytes / 1e9:,.0f} GB, "
            "more than this machine has; pass a reduce function that keeps less of each"
        )


def _read_mark(folder: Path) -> Arrays:
    mark = read_arrays(folder / _MARK, _MARK_KIND, VERSION)[1]
    count = mark.get("num_members", np.array(0))
    if count.shape or count.dtype.kind != "i" or not 0 < count < 10**9:
        raise InputError(f"{folder / _MARK} is damaged: it has no count of members; copy it again")
    if any(column.shape[:1] != (count,) for column in _given(mark).values()):
        raise InputError(f"{folder / _MARK} is damaged: its parameters lack members; copy it again")
    return mark


def _given(mark: Arrays) -> Arrays:
    """The parameters, by path."""
    return {key: column for key, column in mark.items() if key.startswith("given")}


def _functions(mark: Arrays) -> list[str]:
    """The digests that the user has declared to be of one function."""
    return [str(mark.get("function")), *map(str, np.ravel(mark.get("other_functions", ())))]


def _difference(identity: Identity, mark: Arrays, any_function: bool) -> str | None:
    if identity.precision != str(mark.get("precision")):
        return "another precision"
    exact = identity.parameters == str(mark.get("parameters"))
    if not exact and not same_columns(_given(mark), identity.columns):
        return "other parameters"
    if any_function or identity.function in _functions(mark):
        return None
    alike = identity.form == str(mark.get("form")) and "numbers" in mark
    if alike and same_numbers(identity.numbers, mark["numbers"], exact_scalars=True):
        return None
    return (
        "another function, or another version of jaxeik or JAX; if only the version differs, "
        "resume with keep_earlier=True"
    )


def _chunks(folder: Path, mark: Arrays) -> Iterator[tuple[Path, slice, Arrays]]:
    """Each checked chunk, the oldest first: where two overlap, the newer one holds."""
    for path in sorted(folder.glob("members-*"), key=os.path.getmtime):
        if not (match := _CHUNK_NAME.fullmatch(path.name)):
            continue
        start, stop = map(int, match.groups())
        try:
            entries = read_arrays(path, _CHUNK_KIND, CHUNK_VERSION)[1]
        except InputError as error:
            raise InputError(f"{error}, or delete it to compute that chunk again") from error
        alike = all(
            str(entries.get(key)) == str(mark.get(key)) for key in ("precision", "parameters")
        )
        if not alike or str(entries.get("function")) not in _functions(mark):
            raise InputError(f"{path} is from another sweep than its folder; move or delete it")
        arrays = {key: entries[key] for key in entries if key.startswith(("values", "status"))}
        in_place = np.array_equal(entries.get("span", ()), [start, stop])
        whole = "status" in arrays and {a.shape[:1] for a in arrays.values()} == {(stop - start,)}
        if not (in_place and whole and start < stop <= mark["num_members"]):
            raise InputError(f"{path} was renamed or changed; delete it to compute it again")
        yield path, slice(start, stop), arrays


def _layout(arrays: Arrays) -> dict[str, Any]:
    return {key: (array.shape[1:], array.dtype) for key, array in arrays.items()}


def _meshes(arrays: Arrays) -> Arrays:
    """The x and y of the whole solutions among the arrays."""
    owners = {_PRIVATE.split(key)[0] for key in arrays if is_private(key)}
    return {key: arrays[key] for key in arrays if key[:-2] in owners and key[-2:] in (".x", ".y")}


def _rebuild(arrays: Arrays) -> Any:
    """The pytree that has these arrays at their paths, such as "values['depth']"."""
    try:
        return _nest([(_steps(key), value) for key, value in arrays.items()])
    except (SyntaxError, ValueError):  # a container of the user's own
        return arrays


def _steps(path: str) -> list[tuple[bool, Any]]:
    """The way from `values` to a leaf: whether each step is an attribute, and its name or key."""
    node, steps = ast.parse(path, mode="eval").body, []
    while isinstance(node, ast.Attribute | ast.Subscript):
        named = isinstance(node, ast.Attribute)
        steps.append((named, node.attr if named else ast.literal_eval(node.slice)))  # type: ignore[union-attr]
        node = node.value
    return steps[::-1]


def _nest(leaves: list[tuple[list[tuple[bool, Any]], np.ndarray]]) -> Any:
    """Tuples, dictionaries and named tuples that hold each leaf at the end of its steps."""
    if not leaves or not leaves[0][0]:
        return leaves[0][1] if leaves else None
    branches = collections.defaultdict(list)
    for (first, *rest), leaf in leaves:
        branches[first[1]].append((rest, leaf))
    children = {key: _nest(branch) for key, branch in branches.items()}
    if first[0]:
        return collections.namedtuple("Saved", children)(**children)  # type: ignore[misc]
    in_order = all(type(key) is int and key == place for place, key in enumerate(children))
    return tuple(children.values()) if in_order else children
