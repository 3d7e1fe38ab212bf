"""`jaxeik sweep`."""

import argparse
import contextlib
import csv
import hashlib
import json
import os
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxeik
from jaxeik.caustic.caustic import Caustic
from jaxeik.cli import options as shared
from jaxeik.cli.arcs import fit_file
from jaxeik.errors import InputError, check_positive
from jaxeik.media.medium import Index
from jaxeik.methods.base import Method
from jaxeik.solve import solve
from jaxeik.status import Status
from jaxeik.storage import atomic_path, make_folder

VERSION = 1  # of the rows kept for a rerun
COLUMNS = (
    "file", "arc", "status", "points", "closed", "noise", "length", "side", "v_max",
    "valid_fraction", "valid_depth", "error", "relative_error", "message",
)  # fmt: skip

_BAD_FILE, _CRASH = "bad_file", "internal_error"
_SETTINGS = (
    "index",
    "quantity",
    "smoothing",
    "columns",
    "noise",
    "closed",
    "v_max",
    "num_u",
    "num_v",
)

Row = dict[str, Any]


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "sweep",
        help="solve many files of points, and tabulate the results",
        description="Writes summary.csv, with a row for each arc. A bad file gets a row that "
        "says why. Ctrl-C keeps what is done, and the same command resumes.",
        epilog="Example: jaxeik sweep scans/*.csv --v-max 0.2 --out survey",
    )
    parser.add_argument("files", nargs="+", metavar="POINTS", help="files, or folders of them")
    shared.add_common(parser)
    shared.add_points(parser)
    shared.add_mesh(parser)
    shared.add_method(parser)
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    from tqdm import tqdm

    shared.check_before_work(options)
    if options.noise:
        check_positive("--noise", options.noise)
    method, index = shared.chosen_method(options), shared.chosen_index(options)
    table = options.out / "summary.csv"
    names = _file_names(options.files, table)
    kept = make_folder(options.out / "progress")
    settings = _settings(options, method)
    records = {name: _record_path(kept, name, settings) for name in names}
    done = {name: rows for name in names if (rows := _recall(records[name]))}
    num_recalled = len(done)
    try:
        waiting = [name for name in names if name not in done]
        for name in tqdm(waiting, "sweep", len(names), initial=num_recalled, unit="file"):
            done[name] = _file_rows(name, index, method, options)
            _keep(records[name], done[name])
    finally:
        rows = [row for name in names for row in done.get(name, [])]
        _write_table(table, rows)
        counts = Counter(row["status"] for row in rows)
        earlier = f" ({num_recalled:,} from an earlier run)" if num_recalled else ""
        print(f"{len(done):,} of {len(names):,} files{earlier}")
        print(*(f"  {status:14} {count:,}" for status, count in counts.most_common()), sep="\n")
        print(f"wrote {table}")
    if not any("arc" in row for row in rows):
        raise InputError(f"no file could be solved; the first fault was {rows[0]['message']}")


def _file_names(arguments: list[str], table: Path) -> list[str]:
    """Each file once. A name starts with ./ or /, so no spreadsheet takes it for anything else."""
    names = []
    for argument in arguments:
        if os.path.isdir(argument):
            with contextlib.suppress(OSError):  # it is then refused as a file, with the cause
                inside = sorted(Path(argument).iterdir())
                names += [path for path in inside if path.is_file() and path.name[0] != "."]
                continue
        names.append(Path(argument))
    own = os.path.realpath(table)
    chosen = [os.path.join(os.curdir, name) for name in names if os.path.realpath(name) != own]
    if not chosen:
        raise InputError(f"{arguments[0]} holds no file of points; name some")
    return list(dict.fromkeys(chosen))


def _file_rows(name: str, index: Index, method: Method, options: argparse.Namespace) -> list[Row]:
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            _, caustics, notes = fit_file(name, index, options)
        notes += [str(warning.message) for warning in caught]
        rows = [_arc_row(caustic, method, options, notes) for caustic in caustics]
    except InputError as error:
        return [{"file": name, "status": _BAD_FILE, "message": str(error)}]
    except Exception as error:  # one strange file must not cost the rest
        return [{"file": name, "status": _CRASH, "message": f"{type(error).__name__}: {error}"}]
    return [{"file": name, "arc": number, **row} for number, row in enumerate(rows, start=1)]


def _arc_row(
    caustic: Caustic, method: Method, options: argparse.Namespace, notes: list[str]
) -> Row:
    solution = solve(caustic, options.v_max, options.num_u, options.num_v, method)
    status = Status(int(solution.status))
    v, x, y, error, valid = jax.device_get(
        (solution.v, solution.x, solution.y, solution.error, solution.valid)
    )
    accuracy = {}
    if valid[1:].any():
        size = np.sqrt(np.mean(error[valid] ** 2))
        scale = np.sqrt(np.mean(np.hypot(x - x[0], y - y[0])[valid] ** 2))
        accuracy = {"error": float(size), "relative_error": float(size / scale)}
    assert caustic.fit is not None
    return {
        "status": status.name.lower(),
        "points": int(caustic.fit.num_points),
        "closed": int(caustic.closed),
        "noise": float(caustic.fit.noise),
        "length": float(caustic.length),
        "side": "left" if caustic.side > 0 else "right",
        "v_max": float(v[-1]),
        "valid_fraction": float(valid.mean()),
        "valid_depth": float(v[valid.all(axis=1)].max(initial=0)),
        **accuracy,
        "message": "; ".join(([status.message] if status else []) + notes),
    }


def _settings(options: argparse.Namespace, method: Method) -> list[Any]:
    """All that a file's rows depend on, besides the file."""
    leaves, structure = jax.tree.flatten(method)
    chosen = [getattr(options, name) for name in _SETTINGS]
    parameters = [str(structure), *(np.asarray(leaf).item() for leaf in leaves)]
    return [VERSION, jaxeik.__version__, chosen, parameters, _content_digest(options.index)]


def _content_digest(name: str) -> str | None:
    """None for what cannot be read, or read twice."""
    if os.path.isfile(name):
        with contextlib.suppress(OSError), open(name, "rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    return None


def _record_path(folder: Path, name: str, settings: list[Any]) -> Path | None:
    if (content := _content_digest(name)) is None:
        return None
    key = hashlib.sha256(json.dumps([name, content, settings]).encode()).hexdigest()
    return folder / f"{key[:32]}.json"


def _keep(path: Path | None, rows: list[Row]) -> None:
    if path is not None and rows[0]["status"] != _CRASH:
        with atomic_path(path) as temporary:
            record = {"format": "jaxeik sweep rows", "format_version": VERSION, "rows": rows}
            temporary.write_text(json.dumps(record), encoding="ascii")


def _recall(path: Path | None) -> list[Row]:
    """The rows of an earlier run. A record that is missing or damaged is just made again."""
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
        rows = json.loads(path.read_bytes())["rows"] if path else []
        if all({"file", "status", "message"} <= row.keys() <= set(COLUMNS) for row in rows):
            return rows
    return []


def _write_table(path: Path, rows: list[Row]) -> None:
    # Spreadsheets need the mark to read UTF-8. Simpler readers trip on it, so ASCII has none.
    plain = all((row["file"] + row["message"]).isascii() for row in rows)
    encoding = "ascii" if plain else "utf-8-sig"
    with (
        atomic_path(path) as temporary,
        open(temporary, "w", encoding=encoding, errors="backslashreplace", newline="") as stream,
    ):
        writer = csv.DictWriter(stream, COLUMNS, quoting=csv.QUOTE_NONNUMERIC)
        writer.writeheader()
        for row in rows:
            message = " ".join(row["message"].split())
            guard = "note: " if message.startswith(tuple("=+-@")) else ""
            writer.writerow(row | {"message": guard + message})
