"""`load`, which opens what the package has saved."""

import os
from typing import Any

from jaxeik.solver.solution import Solution
from jaxeik.solver.solution_file import read_solution
from jaxeik.storage import PathLike
from jaxeik.sweeps.folder import read_sweep
from jaxeik.sweeps.sweep import Sweep, with_parameters


def load(path: PathLike) -> Solution | Sweep | Any:
    """The `Solution` in a file, or the `(values, status)` that a sweep has saved in a folder.

    A sweep's members that are not yet there have `Status.MISSING`, and NaN or 0 for values.
    Objects among the values, such as whole solutions, come back as named tuples of arrays. The
    result's `parameters` are those of the sweep.

    Example:
        >>> _ = je.sweep(lambda a: ({"square": a * a}, jnp.int32(0)), [2.0, 3.0], folder="squares")
        >>> je.load("squares")
        Sweep of 2 members: 2 SUCCESS
          values['square']: [4. 9.]
          status: [0 0]
    """
    if isinstance(path, str | os.PathLike) and os.path.isdir(path):
        return with_parameters(*read_sweep(path))
    return Solution(**read_solution(path))
