"""All that knows how JAX works inside: closures, compilation, batching and the cache."""

from jaxeik._jax.arrays import (
    at_least,
    complex_exp,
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
    summarise,
)
from jaxeik._jax.batching import any_member, in_chunks, two_routes, where_needed
from jaxeik._jax.branches import principal_sqrt, reciprocal
from jaxeik._jax.closures import (
    Closure,
    as_closure,
    as_complex_closure,
    constant_complex_closure,
    own_closure,
)
from jaxeik._jax.compilation import (
    compiled,
    compiled_hastily,
    compiler_options,
    remembered,
)
from jaxeik._jax.devices import arranger, beside_points, default_device, is_plain, is_staged
from jaxeik._jax.loops import MAX_REPEATS, repeat
from jaxeik._jax.maps import side_by_side
from jaxeik._jax.matrices import (
    RealMatrix,
    block_product,
    constant_product,
    solve_definite,
    sparse_product,
)
from jaxeik._jax.meshes import mesh_of
from jaxeik._jax.pointwise import (
    as_coordinates,
    in_blocks,
    over_points,
    reshaped,
    where_wanted,
)
from jaxeik._jax.programs import Program, read_program
from jaxeik._jax.sums import summed
