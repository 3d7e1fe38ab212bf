"""How this package's functions are compiled."""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend import core

from jaxeik.errors import is_concrete

Result = TypeVar("Result")

_PROGRAMS_KEPT = 32
# On a CPU these shorten compilation by a fifth to a half, and the programs run as fast.
_QUICK_COMPILATION = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_use_fusion_emitters": False,
}

# If set, it runs the `compiled` functions: (description, jitted function, arguments) -> result.
RUNNER: ContextVar[Callable[..., Any] | None] = ContextVar("runner", default=None)


def compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """Like jit, with keyword arguments static, but only the latest programs are kept.

    jit alone holds thousands of executables, one for each formula it has ever seen.
    """

    @functools.lru_cache(maxsize=_PROGRAMS_KEPT)
    def programs(structure: Any, static: tuple[tuple[str, Any], ...]) -> tuple[Any, Any]:
        def run(*leaves: Any) -> Result:
            return function(*jax.tree.unflatten(structure, leaves), **dict(static))

        run.__name__ = function.__name__
        # Only the outermost jit may have options.
        return jax.jit(run), jax.jit(run, compiler_options=compiler_options())

    @functools.wraps(function)
    def call(*arguments: Any, **static: Any) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        nested, outermost = programs(structure, tuple(static.items()))
        if is_staged() or not is_concrete(leaves):
            return nested(*leaves)
        if (runner := RUNNER.get()) is not None:
            description = repr((function.__module__, function.__qualname__, structure, static))
            # A formula, or an object known only by its address, is more than its description.
            if "Program(" not in description and " at 0x" not in description:
                return runner(description, outermost, leaves)
        return outermost(*leaves)

    return call


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Those of the quick options that this XLA knows; none on a machine with an accelerator."""
    if jax.default_backend() != "cpu":
        return {}
    options, trial = dict(_QUICK_COMPILATION), jax.jit(lambda: None).lower()
    while options:
        try:
            trial.compile(options)
            break
        except jax.errors.JaxRuntimeError as error:
            named = {name for name in options if name in str(error)} or set(options)
            options = {name: value for name, value in options.items() if name not in named}
    return options


def is_staged() -> bool:
    """Whether a transform is tracing now, so that even concrete inputs may give tracers."""
    try:
        return type(core.find_top_trace(())).__name__ != "EvalTrace"
    except (AttributeError, TypeError):
        return not is_concrete(jax.device_put(np.zeros(0)))
