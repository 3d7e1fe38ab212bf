import gc
import os

import jax

os.environ["JAXEIK_CACHE"] = "off"

gc.set_threshold(200_000, 20, 100)  # tracing makes objects by the million

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
