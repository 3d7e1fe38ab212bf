"""Numerical tools that know no optics."""

from jaxeik.numerics.kernel import KernelSmoother, default_mu, kernel

__all__ = ["KernelSmoother", "default_mu", "kernel"]
