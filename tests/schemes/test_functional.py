"""The plain UFL statement of Φ in the manual is what the fast assembly computes."""

import re
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from dolfinx import fem

import lagfem as lf
from lagfem.time.step import Step

PAGE = Path(__file__).parents[2] / "docs" / "method.md"


@pytest.mark.parametrize(("dim", "degree"), [(1, 2), (2, 1), (2, 2)])
def test_the_manuals_functional_has_the_residual_and_the_jacobian_of_the_scheme(dim, degree):
    names = {}
    exec(re.search(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)[1], names)
    mesh = lf.meshes.interval(0, 1, 5) if dim == 1 else lf.meshes.rectangle((0, 0), (1, 1), 0.4)
    rho0 = 1 + ufl.SpatialCoordinate(mesh)[0] ** 2

    def potential(x):
        return ufl.sin(2 * x[0]) + x[dim - 1] ** 2

    energy = lf.PorousMedium(3) + lf.Entropy(0.2) + lf.Potential(potential)
    flow = lf.WassersteinFlow(mesh, lambda x: 1 + x[0] ** 2, energy, degree=degree)
    layout, origin = flow.body.layout, flow.body.origin
    maps = [origin + 0.02 * np.sin(k * origin[:, ::-1] + k) for k in (2, 3, 4)]
    system = lf.ImplicitBDF2(viscosity=3, log_det=5).system(flow.equation, flow.body, None)
    system.begin(Step(t=1.0, dt=0.1, ratio=1.2, last=maps[1], before=maps[2]))
    system.matrix.blocks[:] = 0
    system.add_jacobian(maps[0])

    x, last, before = (fem.Function(layout.space) for _ in maps)
    for function, values in zip((x, last, before), maps, strict=True):
        function.x.array[:] = values.ravel()
    integrand = names["integrand"](
        x, last, before, rho0, lambda rho: rho**3 / 2 + 0.2 * rho * ufl.ln(rho), potential,
        tau=0.1, r=1.2, epsilon=3, eta=5,
    )  # fmt: skip
    phi = integrand * ufl.dx(degree=layout.quadrature_degree)
    options = {"cffi_extra_compile_args": ["-O0"]}
    value, residual, jacobian = (
        fem.form(form, jit_options=options)
        for form in (phi, ufl.derivative(phi, x), ufl.derivative(ufl.derivative(phi, x), x))
    )
    assert system.objective(maps[0]) == pytest.approx(fem.assemble_scalar(value), rel=1e-12)
    wanted = fem.assemble_vector(residual).array
    assert system.residual(maps[0]).ravel() == pytest.approx(wanted, abs=1e-11)
    wanted = fem.assemble_matrix(jacobian).to_dense()
    assert system.matrix.matrix.to_dense() == pytest.approx(wanted, abs=1e-9)
