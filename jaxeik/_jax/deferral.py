"""Running a traced function without its rare and costly work, to learn whether it needs any.

On an accelerator one member that needs such work holds up its whole batch. A sweep therefore runs
every member without it, and then gathers the few that asked for it.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name

from jaxeik._jax.programs import Operation, Program

_MARK = "jaxeik_rare_work"
# A flag can be carried out of these. Within a loop or a branch the work stays as it is.
_CALLS = "jit", "custom_jvp_call", "custom_vmap_call"


def deferrable(needed: jax.Array) -> jax.Array:
    """The same flag, marked as one that asks for rare work."""
    return checkpoint_name(needed, _MARK)


def has_rare_work(program: Program) -> bool:
    return any(_is_mark(each) or _holds_mark(each) for each in program.operations)


def run_quickly(program: Program, values: Sequence[Any]) -> tuple[list, jax.Array]:
    """The outputs without the rare work, and whether it was asked for. If not, they are final."""
    asked = [jnp.array(False)]

    def apply(operation: Operation, *inputs: Any) -> list:
        if _is_mark(operation):
            asked.append(jnp.any(inputs[0]))
            return [jnp.zeros(jnp.shape(inputs[0]), bool)]
        if _holds_mark(operation):
            [(inner, constants)] = operation.inner()
            return inner.run([*constants, *inputs], apply)
        return operation.bind(*inputs)

    return program.run(values, apply), jnp.stack(asked).any()


def _is_mark(operation: Operation) -> bool:
    return operation.name == "name" and operation.settings["name"] == _MARK


def _holds_mark(operation: Operation) -> bool:
    return operation.name in _CALLS and any(has_rare_work(each) for each, _ in operation.inner())
