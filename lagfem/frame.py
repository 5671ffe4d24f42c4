"""The deformed mesh at one time, as straight simplices for files and pictures."""

from dataclasses import dataclass

from lagfem.arrays import Floats, Ints


@dataclass(frozen=True)
class Frame:
    """One rank's share of the deformed mesh. Above degree 1, each cell is cut into pieces.

    Attributes:
        t: The time.
        points: Positions, of shape (points, dim).
        cells: The vertices of each piece, of shape (pieces, dim + 1).
        density: The mean in each piece. Times the pieces' volumes, it sums to the mass.
        nodal_density: A value at each point, for smooth pictures.
        quality: For each piece, the shape of its cell, from 0 (flat) to 1 (regular).
        parent: For each piece, the cell it was cut from, numbered over all ranks.
    """

    t: float
    points: Floats
    cells: Ints
    density: Floats
    nodal_density: Floats
    quality: Floats
    parent: Ints
