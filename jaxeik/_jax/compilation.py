"""How this package's functions are compiled."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxeik._jax import cache
from jaxeik._jax.devices import default_device, is_host, is_plain
from jaxeik._jax.meshes import sealed, without_mesh
from jaxeik.errors import is_concrete

Result = TypeVar("Result")

_KEPT: weakref.WeakSet[Any] = weakref.WeakSet()  # Each compiled function's programs.
_PROGRAMS_KEPT = 32
_RESULTS_KEPT = 4
_SMALL = 1024  # elements; such arrays are compared by value, since they are often made anew
_LEVEL = "xla_backend_optimization_level"
# On a CPU these shorten compilation by a fifth to a half, and the programs run as fast.
_QUICK_COMPILATION = {
    _LEVEL: 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",  # it makes two kernels of each sum
}
# Where every core runs a program of its own, sharing out a kernel only makes them wait.
_ONE_CORE = {
    "xla_cpu_use_fusion_emitters": True,  # a long run repays them
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",  # no shared sums
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
}


def compiled(function: Callable[..., Result], optimised: bool = True) -> Callable[..., Result]:
    """Like jit, with keyword arguments static, but only the latest programs are kept.

    jit alone holds thousands of executables, one for each formula it has ever seen.
    """

    @functools.lru_cache(maxsize=_PROGRAMS_KEPT)
    def programs(structure: Any, static: tuple[tuple[str, Any], ...]) -> tuple[Any, Any, dict]:
        def run(*leaves: Any) -> Result:
            arguments = jax.tree.unflatten(structure, leaves)
            return sealed(lambda arguments: function(*arguments, **dict(static)), arguments)

        run.__name__ = function.__name__

        @functools.cache
        def outermost(on_cpu: bool) -> Any:  # Only the outermost jit may have options.
            options = compiler_options(on_cpu)
            if not optimised and _LEVEL in options:
                options = options | {_LEVEL: 0}
            return jax.jit(run, keep_unused=True, compiler_options=options)

        return jax.jit(run), outermost, {}

    _KEPT.add(programs)

    @functools.wraps(function)
    def call(*arguments: Any, **static: Any) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        nested, outermost, loaded = programs(structure, tuple(static.items()))
        if not is_plain(leaves):
            return nested(*leaves)
        device = _working_device(leaves)
        program = outermost(is_host(device))
        if cache.folder_in_use is None or not _is_alone_on(device, leaves):
            return program(*leaves)
        key = cache.types(leaves), cache.settings(), device
        if key not in loaded:
            identity = function, optimised, structure, list(static.items())
            loaded[key] = cache.executable(program, leaves, device, identity)
        return loaded[key](*leaves)

    return call


def forget_programs() -> None:
    """Drop those that `compiled` keeps in memory, which `jax.clear_caches` does not know of."""
    for programs in _KEPT:
        programs.cache_clear()


def compiled_hastily(function: Callable[..., Result]) -> Callable[..., Result]:
    """`compiled`, for set-up work of a millisecond: it compiles in half the time, and runs slower.

    Inside another program it is optimised with the rest.
    """
    return compiled(function, optimised=False)


def remembered(function: Callable[..., Result]) -> Callable[..., Result]:
    """Keep the latest results of a set-up, for calls with the very same concrete arrays.

    Such a call is made at once even under jit, where its result is then a constant.
    """
    results: dict[Any, tuple[list, Result]] = {}

    def by_value(leaf: Any) -> bool:
        return not isinstance(leaf, jax.Array) or leaf.size <= _SMALL

    def mark(leaf: Any) -> Any:
        if not by_value(leaf):
            return id(leaf)
        array = np.asarray(leaf)
        return array.shape, array.dtype, array.tobytes()

    @functools.wraps(function)
    def call(*arguments: Any, **static: Any) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        if not is_concrete(leaves):
            return function(*arguments, **static)
        key = structure, *map(mark, leaves), *static.items(), cache.settings(), default_device()
        entry = results.pop(key, None)
        if entry is None or any(alive() is None for alive in entry[0]):  # an id can be reused
            with jax.core.eval_context(), without_mesh():
                result = function(*arguments, **static)
            entry = [weakref.ref(leaf) for leaf in leaves if not by_value(leaf)], result
        results[key] = entry
        for old in list(results)[:-_RESULTS_KEPT]:
            results.pop(old, None)
        return entry[1]

    return call


def _working_device(leaves: list[Any]) -> Any:
    """A device that jit will use: one that an argument is committed to, or else the default."""
    committed = (leaf for leaf in leaves if isinstance(leaf, jax.Array) and leaf.committed)
    return next((next(iter(leaf.devices())) for leaf in committed), None) or default_device()


def _is_alone_on(device: Any, leaves: list[Any]) -> bool:
    """Whether jit has no more to do than to run one program on this device, the default one."""
    placed = all(leaf.devices() == {device} for leaf in leaves if isinstance(leaf, jax.Array))
    plain = jax.sharding.get_abstract_mesh().empty and not jax.config.jax_disable_jit  # type: ignore[attr-defined]
    return placed and plain and device == default_device()


@functools.cache
def compiler_options(on_cpu: bool, one_core: bool = False) -> dict[str, Any]:
    """Those of the quick options that this XLA knows, which are all for a CPU."""
    if not on_cpu:
        return {}
    options = _QUICK_COMPILATION | (_ONE_CORE if one_core else {})
    with jax.default_device(jax.local_devices(backend="cpu")[0]), without_mesh():
        trial = jax.jit(lambda: None).lower()
    while options:
        try:
            trial.compile(options)
            break
        except jax.errors.JaxRuntimeError as error:
            named = {name for name in options if name in str(error)} or set(options)
            options = {name: value for name, value in options.items() if name not in named}
    return options
