"""A dye is released into a slow flow, which carries it round an obstacle.

The velocity is a `fem.Function` from an ordinary Stokes solve in DOLFINx. It goes into lagfem as it
is. The dye leaves with the water on the right.
"""

from pathlib import Path
from typing import Any

import basix.ufl
import numpy as np
import ufl
from _common import Figures, main
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import lagfem as lf

OUTLET = 2  # A polygon's sides are numbered from 1.


def stokes(mesh: Any) -> Any:
    """Return the velocity of Taylor–Hood elements, with a parabola at the inlet."""
    vector = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", 1)
    space = fem.functionspace(mesh, basix.ufl.mixed_element([vector, pressure]))
    given = fem.Function(space.sub(0).collapse()[0])
    given.interpolate(lambda x: np.stack([4 * x[1] * (1 - x[1]) * (x[0] < 1e-9), 0 * x[0]]))
    facets = mesh.facet_tags.indices[mesh.facet_tags.values != OUTLET]
    nodes = fem.locate_dofs_topological((space.sub(0), given.function_space), 1, facets)
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    problem = LinearProblem(
        (ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx,
        fem.Constant(mesh, 0.0) * q * ufl.dx,
        bcs=[fem.dirichletbc(given, nodes, space.sub(0))],
        petsc_options={"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
        petsc_options_prefix="stokes_",
    )
    return problem.solve().sub(0).collapse()


def plume(h: float) -> lf.WassersteinFlow:
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    obstacle = [1.0, 0.47] + 0.17 * np.column_stack([np.cos(angles), np.sin(angles)])
    mesh = lf.meshes.polygon([(0, 0), (3, 0), (3, 1), (0, 1)], h, holes=[obstacle])
    velocity = stokes(mesh)
    return lf.WassersteinFlow(
        mesh,
        initial=0,
        energy=lf.Entropy(0.005),
        boundary={OUTLET: lf.Flux(lambda rho: -velocity[0] * rho), "default": lf.Sliding()},
        drift=velocity,
        source=lambda x: np.exp(-((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2) / 0.01) / (0.01 * np.pi),
    )


def run(out: Path, small: bool = False) -> Figures:
    solution = lf.solve(plume(h=0.06 if small else 0.025), t_end=3)
    solution.plot(out / "plume.png", edges=False, cmap="magma_r")
    ways = ("mass", "mass_from_sources", "mass_from_boundary")
    return {"t = 3": {way: solution.history[way][-1] for way in ways}}


if __name__ == "__main__":
    main(run, __file__, __doc__)
