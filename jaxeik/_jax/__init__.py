"""All that knows how JAX works inside: closures, compilation, batching and the cache."""

from jaxeik._jax.arrays import (
    at_least,
    block_product,
    confine,
    einsum,
    epsilon,
    hypot,
    in_working_precision,
    mask_gradient,
    matmul,
    real,
    scalar,
    select,
)
from jaxeik._jax.batching import any_member, in_chunks, where_needed
from jaxeik._jax.closures import Closure, as_closure
from jaxeik._jax.compilation import compiled, compiler_options, is_staged
from jaxeik._jax.pointwise import in_blocks, over_points
from jaxeik._jax.programs import Program, read_program

__all__ = [
    "Closure",
    "Program",
    "any_member",
    "as_closure",
    "at_least",
    "block_product",
    "compiled",
    "compiler_options",
    "confine",
    "einsum",
    "epsilon",
    "hypot",
    "in_blocks",
    "in_chunks",
    "in_working_precision",
    "is_staged",
    "mask_gradient",
    "matmul",
    "over_points",
    "read_program",
    "real",
    "scalar",
    "select",
    "where_needed",
]
