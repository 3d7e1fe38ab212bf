"""`load`, which opens what the package has saved."""

from jaxeik.solution import Solution
from jaxeik.solution_file import read_solution
from jaxeik.storage import PathLike


def load(path: PathLike) -> Solution:
    """The solution that `Solution.save` or the command line wrote."""
    return Solution(**read_solution(path))
