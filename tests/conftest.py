import gc
import os

import jax

# The tests compile hundreds of programs and run each briefly, so compile them plainly: that is
# several times quicker. Set XLA_FLAGS, even to nothing, to test the optimised code instead.
_PLAIN = "--xla_backend_optimization_level=0"
if jax.__version__.startswith("0.10."):  # XLA aborts on a flag that it no longer knows
    _PLAIN += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", _PLAIN)
os.environ["JAXEIK_CACHE"] = "off"

gc.set_threshold(200_000, 20, 100)  # tracing makes objects by the million

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
