"""Interaction kernels W(r), functions of the distance between two points.

A kernel attracts where it increases. Kernels add, subtract and scale by numbers:

    PowerLaw(2) - Logarithmic(1)
"""

from lagfem.terms.kernels import Gaussian, Kernel, Logarithmic, Morse, PowerLaw, Radial

__all__ = ["Gaussian", "Kernel", "Logarithmic", "Morse", "PowerLaw", "Radial"]
