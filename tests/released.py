"""The public interface as data: names, arguments, attributes and flags.

Run once for a release, with that release installed:
    python tests/released.py > tests/data/VERSION/interface.json
"""

import argparse
import dataclasses
import enum
import inspect
import json
import pkgutil
import typing
from unittest import mock

from jaxeik import cli

MODULES = "jaxeik", "jaxeik.examples", "jaxeik.numerics", "jaxeik.plot", "jaxeik.rays"
OTHER_NAMES = (
    "jaxeik.analytic:continue_curve",
    "jaxeik.analytic:continue_support",
    "jaxeik.methods.parameters:save_method",
    "jaxeik.methods.parameters:load_method",
)
# Types that are met only as results: where each is annotated.
RESULTS = (
    "jaxeik:Caustic/fit",
    "jaxeik:calibrate/return",
    "jaxeik:split_arcs/return",
    "jaxeik:sweep/return",
    "jaxeik.analytic:continue_curve/return",
    "jaxeik.rays:trace/return",
)
BUILT_BY_USERS = {
    "AngleMarch", "ComplexRays", "Example", "GridIndex", "KernelSmoother", "ProfileIndex",
    "QuasiReversibility", "ScaledQuasiReversibility",
}  # fmt: skip
# Attributes that no page lists.
INTERNAL = {
    "axes", "bounds", "box", "can_fold", "contains", "defect", "explicit", "in_range", "jets",
    "march", "mesh", "needs_curve", "refine", "scheme", "tolerance", "twin", "twin_jets",
}  # fmt: skip


def find(name):
    path, _, annotation = name.partition("/")
    thing = pkgutil.resolve_name(path)
    if annotation:
        thing = typing.get_type_hints(thing)[annotation]
        while typing.get_args(thing):
            thing = typing.get_args(thing)[0]
    return thing


def arguments(function):
    """Each argument's name, kind and default. A default that is an object stands as its type."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        plain = isinstance(value, int | float | str | tuple | None)
        return repr(value) if plain else type(value).__name__

    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p.default)] for p in parameters if p.name != "self"]


def attributes(kind):
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    own = [name for base in kind.__mro__ if "jaxeik" in base.__module__ for name in vars(base)]
    return sorted({name for name in (*fields, *own) if not name.startswith("_")} - INTERNAL)


def describe(thing):
    if inspect.isclass(thing) and issubclass(thing, enum.Enum):
        return {"members": {member.name: member.value for member in thing}}
    if inspect.isclass(thing):
        members = {name: getattr(thing, name, None) for name in attributes(thing)}
        return {
            "arguments": arguments(thing.__init__) if thing.__name__ in BUILT_BY_USERS else [],
            "attributes": list(members),
            "methods": {k: arguments(v) for k, v in members.items() if inspect.isroutine(v)},
            "order": list(getattr(thing, "_fields", ())),
        }
    if isinstance(thing, tuple):
        return {"attributes": list(thing)}
    return {"arguments": arguments(thing)} if callable(thing) else {}


def flags():
    """For each command, its flags and what they take."""
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        parse.side_effect = KeyboardInterrupt
        cli.main([])
    parser = parse.call_args.args[0]
    [commands] = [a.choices for a in parser._actions if isinstance(a, argparse._SubParsersAction)]
    return {
        command: {
            flag: {
                "nargs": action.nargs,
                "default": str(action.default),
                "required": action.required,
                "choices": sorted(action.choices or ()),
            }
            for action in each._actions
            for flag in action.option_strings or [action.metavar or action.dest]
        }
        for command, each in {"": parser, **commands}.items()
    }


if __name__ == "__main__":
    names = [f"{m}:{name}" for m in MODULES for name in pkgutil.resolve_name(m).__all__]
    described = {name: describe(find(name)) for name in (*names, *OTHER_NAMES, *RESULTS)}
    described |= {f"jaxeik {command}".strip(): each for command, each in flags().items()}
    lines = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in described.items())
    print("{", ",\n".join(lines), "}", sep="\n")
