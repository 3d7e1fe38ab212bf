import gc
import os

import jax
import pytest

# The tests compile hundreds of programs and run each briefly, so compile them plainly: that is
# several times quicker. Set XLA_FLAGS, even to nothing, to test the optimised code instead.
if "XLA_FLAGS" not in os.environ:
    jax.config.update("jax_disable_most_optimizations", True)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "true"  # for the tests' own processes
    if jax.__version__.startswith("0.10."):  # XLA aborts on a flag that it no longer knows
        os.environ["XLA_FLAGS"] = (
            "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        )
os.environ["JAXEIK_CACHE"] = "off"

gc.set_threshold(200_000, 20, 100)  # tracing makes objects by the million

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def optimised():
    """For a test that runs its programs for longer than it compiles them."""
    plain = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", plain)
