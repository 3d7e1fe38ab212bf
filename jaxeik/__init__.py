"""The complex eikonal and the evanescent wave in the shadow of a caustic."""

from jaxeik import examples, numerics
from jaxeik.caustic.caustic import Caustic
from jaxeik.errors import InputError
from jaxeik.files import read_grid, read_points
from jaxeik.media.grid import GridIndex
from jaxeik.methods.angle_march import AngleMarch
from jaxeik.methods.quasi_reversibility import QuasiReversibility
from jaxeik.numerics.kernel import KernelSmoother
from jaxeik.solution import Solution
from jaxeik.solve import solve
from jaxeik.status import Status

__version__ = "0.1.0"

__all__ = [
    "AngleMarch",
    "Caustic",
    "GridIndex",
    "InputError",
    "KernelSmoother",
    "QuasiReversibility",
    "Solution",
    "Status",
    "examples",
    "numerics",
    "read_grid",
    "read_points",
    "solve",
]
