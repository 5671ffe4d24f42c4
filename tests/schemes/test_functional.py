"""The step's form is the paper's functional, and the manual shows its text."""

import inspect
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import sparse

import lagfem as lf
from lagfem.schemes.moving.form import step_form
from lagfem.schemes.weak_form import field_form
from lagfem.time.step import Step

PAGE = Path(__file__).parents[2] / "docs" / "method.md"


@pytest.mark.parametrize("form", [step_form, field_form])
def test_the_manual_shows_the_form_that_runs(form):
    assert f"```python\n{inspect.getsource(form)}```" in PAGE.read_text()


def papers_integrand(x, x_last, x_before, rho0, u, v, *, tau, r, epsilon, eta):
    c = (1 + 2 * r) / (tau * (1 + r))
    x_hat = ((1 + r) ** 2 * x_last - r**2 * x_before) / (1 + 2 * r)
    det, last_det = ufl.det(ufl.grad(x)), ufl.det(ufl.grad(x_last))
    strain = ufl.grad(x - x_last)

    friction = c / 2 * rho0 * ufl.inner(x - x_hat, x - x_hat)
    energy = u(rho0 / det) * det + rho0 * v(x)
    viscosity = epsilon * tau / 2 * ufl.inner(strain, strain)
    log_det = eta * tau * (det * ufl.ln(det / last_det) - det + last_det)
    return friction + energy + viscosity + log_det


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "degree"), [(1, 2), (2, 1), (2, 2)])
def test_dolfinx_makes_the_same_of_the_papers_functional(dim, degree):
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
    integrand = papers_integrand(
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
    matrix = system.matrix
    found = sparse.bsr_array((matrix.blocks, matrix.columns, matrix.pointers)).toarray()
    assert found == pytest.approx(wanted, abs=1e-9)
