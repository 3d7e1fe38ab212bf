"""A method and its parameters as a small JSON file, which a person can read and edit."""

import inspect
import json
from typing import Any

import numpy as np

from jaxeik.errors import InputError, is_concrete
from jaxeik.methods.base import Method
from jaxeik.methods.quasi_reversibility import QuasiReversibility, Tuning, remember
from jaxeik.storage import PathLike, atomic_path, open_input

FORMAT = "jaxeik parameters"
VERSION = 1

_MAX_BYTES = 65_536


def save_method(path: PathLike, method: Method) -> None:
    """Write the method's name and every argument of its constructor."""
    if not isinstance(method, Method):
        raise InputError(f"method must be an object such as AngleMarch(), not {method!r}")
    values = {name: getattr(method, name) for name in _arguments(type(method))}
    if not is_concrete(values) or any(map(np.ndim, values.values())):
        raise InputError(f"cannot write {path}: the method is traced or a batch; save a plain one")
    if not method.in_range():
        raise InputError(f"cannot write {path}: a parameter is out of range; correct it")
    document = {
        "format": FORMAT,
        "format_version": VERSION,
        "method": type(method).__name__,
        "parameters": {name: np.asarray(value).item() for name, value in values.items()},
    }
    # An optional entry, which a reader of version 1 may pass over.
    if isinstance(method, QuasiReversibility) and method.tuning is not None:
        document["tuned_for"] = method.tuning._asdict()
    with atomic_path(path) as temporary:
        temporary.write_text(json.dumps(document, indent=2) + "\n", encoding="utf-8")


def load_method(path: PathLike) -> Method:
    """The method in a file that `save_method` wrote. A parameter left out takes its default."""
    document = _read(path)
    kinds = {kind.__name__: kind for kind in Method.__subclasses__()}
    name, values = document.get("method"), document.get("parameters")
    if not isinstance(name, str) or name not in kinds:
        raise InputError(f"{path}: the method {name!r} is unknown; use {', '.join(sorted(kinds))}")
    if not isinstance(values, dict):
        raise InputError(f'{path}: "parameters" must hold names and numbers, as in {{"nu": 0.5}}')
    defaults = _arguments(kinds[name])
    for key, value in values.items():
        if key not in defaults:
            known = ", ".join(defaults) or "none"
            raise InputError(f"{path}: {name} has no parameter {key!r}; it has {known}")
        if not isinstance(value, int | float) and (value, defaults[key]) != (None, None):
            raise InputError(f"{path}: {key} must be a number, not {json.dumps(value)[:40]}")
    try:
        method = kinds[name](**values)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    tuning = document.get("tuned_for")
    return method if tuning is None else remember(method, _tuning(path, tuning))


def _tuning(path: PathLike, entry: Any) -> Tuning:
    complete = isinstance(entry, dict) and entry.keys() == set(Tuning._fields)
    if complete and all(
        type(each) in (int, float) and 0 <= each < 1e300 for each in entry.values()
    ):
        tuning = Tuning(**entry)
        if min(tuning.num_u, tuning.num_v) >= 2:
            return tuning
    raise InputError(
        f'{path}: "tuned_for" must hold the numbers {", ".join(Tuning._fields)}; '
        "correct it or remove it"
    )


def _arguments(kind: type[Method]) -> dict[str, Any]:
    """The constructor's arguments, each with its default."""
    arguments = list(inspect.signature(kind.__init__).parameters.values())[1:]
    return {argument.name: argument.default for argument in arguments}


def _read(path: PathLike) -> dict[str, Any]:
    with open_input(path) as stream:
        content = stream.read(_MAX_BYTES + 1)
    foreign = f"{path} is not a parameter file; name one that jaxeik calibrate wrote"
    if len(content) > _MAX_BYTES or b"{" not in content[:256]:
        raise InputError(foreign)
    try:
        document = json.loads(content)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: {error.msg}; correct the JSON") from error
    except (ValueError, RecursionError) as error:
        raise InputError(foreign) from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(foreign)
    version = document.get("format_version")
    if type(version) is not int or version < 1:
        raise InputError(f"{path} is damaged: its format_version is not a count; write it again")
    if version > VERSION:
        raise InputError(
            f"{path} has format version {version}, and this jaxeik reads up to {VERSION}; "
            "upgrade jaxeik"
        )
    return document
