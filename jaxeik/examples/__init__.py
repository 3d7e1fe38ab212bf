"""Caustics whose shadows are known exactly: for trying methods out, and for `calibrate`."""

from jaxeik.examples.cases import (
    NAMES,
    Example,
    bent_catenary,
    catenary,
    circle,
    ellipse,
    ellipse_arc,
    exponential,
    parabola,
    tschirnhausen,
)
from jaxeik.examples.family import random_family

__all__ = [
    "NAMES",
    "Example",
    "bent_catenary",
    "catenary",
    "circle",
    "ellipse",
    "ellipse_arc",
    "exponential",
    "parabola",
    "random_family",
    "tschirnhausen",
]
