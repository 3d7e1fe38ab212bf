"""The command line."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import jaxeik
from jaxeik.cli import calibrate, example, paper, runtime, solve, source, sweep
from jaxeik.errors import InputError, UnsupportedJaxError

_COMMANDS = (solve, source, example, paper, calibrate, sweep)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 2 for bad input, 1 for an unfit JAX, 130 after Ctrl-C."""
    parser = _Parser(
        prog="jaxeik",
        description="The complex eikonal w = u + iv, and the wave, in the shadow of a caustic.",
        epilog="Start with: jaxeik example tschirnhausen. Each command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=f"jaxeik {jaxeik.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in _COMMANDS:
        command.add_parser(commands)
    try:
        options = parser.parse_args(arguments)
        with warnings.catch_warnings(), runtime.configured(options.device, options.precision):
            warnings.showwarning = _show_warning
            warnings.simplefilter("default", UserWarning)
            return options.run(options) or 0
    except (InputError, UnsupportedJaxError) as error:
        print("jaxeik:", " ".join(str(error).splitlines()), file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("jaxeik: interrupted", file=sys.stderr)
        return 130


def _show_warning(message: Any, *where: Any, **more: Any) -> None:
    print("jaxeik: warning:", message, file=sys.stderr)
