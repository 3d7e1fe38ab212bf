"""All that knows how JAX works inside: closures, compilation, batching and the cache."""

from jaxeik._jax.arrays import (
    at_least,
    computed_once,
    confine,
    cos_sin,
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
from jaxeik._jax.batching import any_member, bounded_loop, for_each, in_chunks, where_needed
from jaxeik._jax.closures import Closure, as_closure
from jaxeik._jax.compilation import (
    compiled,
    compiled_hastily,
    compiler_options,
    is_staged,
    remembered,
)
from jaxeik._jax.matrices import RealMatrix, block_product, solve_definite
from jaxeik._jax.pointwise import elementwise, in_blocks, in_stages, over_points, scan, where_wanted
from jaxeik._jax.programs import Program, read_program

__all__ = [
    "Closure",
    "Program",
    "RealMatrix",
    "any_member",
    "as_closure",
    "at_least",
    "block_product",
    "bounded_loop",
    "compiled",
    "compiled_hastily",
    "compiler_options",
    "computed_once",
    "confine",
    "cos_sin",
    "einsum",
    "elementwise",
    "epsilon",
    "for_each",
    "hypot",
    "in_blocks",
    "in_chunks",
    "in_stages",
    "in_working_precision",
    "is_staged",
    "mask_gradient",
    "matmul",
    "over_points",
    "read_program",
    "real",
    "remembered",
    "scalar",
    "scan",
    "select",
    "solve_definite",
    "where_needed",
    "where_wanted",
]
