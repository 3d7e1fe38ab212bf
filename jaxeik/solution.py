import equinox as eqx
from typing import Any
class Solution(eqx.Module):
    u: Any
    v: Any
    x: Any
    y: Any
    error: Any
    valid: Any
    status: Any
    regularisation: Any
    method: str = eqx.field(static=True)
    _chart: Any
    _track: Any
    _medium: Any
