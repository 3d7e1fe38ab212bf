"""Reading users' files. Each reader returns the numbers written, or says what stands in the way."""

from jaxeik.files.media import read_grid, read_index
from jaxeik.files.points import read_points

__all__ = ["read_grid", "read_index", "read_points"]
