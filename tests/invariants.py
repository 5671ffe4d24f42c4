"""Runs that check what must hold in every run, from the public results alone."""

import basix
import numpy as np

import lagfem as lf
from lagfem.base.parallel import max_of, min_of, sum_of
from lagfem.fem.reference import simplex


def volume_and_mass(solution):
    """Integrate on the deformed mesh, with none of the library's tables. Also check J > 0."""
    mesh, flow_map, density = solution.mesh, solution.flow_map, solution.density
    dim, count = mesh.topology.dim, mesh.topology.index_map(mesh.topology.dim).size_local
    moving, carried = (f.function_space.element.basix_element for f in (flow_map, density))
    points, weights = basix.make_quadrature(moving.cell_type, dim * moving.degree + carried.degree)

    def per_cell(function, element, width):
        dofs = function.function_space.dofmap.list[:count].reshape(count, element.dim)
        return function.x.array.reshape(-1, width)[dofs]

    nodes = per_cell(flow_map, moving, dim)
    gradients = moving.tabulate(1, points)[1:, :, :, 0]
    det = np.linalg.det(np.einsum("cni,jqn->cqij", nodes - nodes[:, :1], gradients))
    corners = mesh.geometry.x[:, :dim][mesh.geometry.dofmaps[0][:count, : dim + 1]]
    det *= np.sign(np.linalg.det(corners[:, 1:] - corners[:, :1]))[:, None]
    assert min_of(mesh.comm, det) > 0
    values = per_cell(density, carried, 1)[:, :, 0] @ carried.tabulate(0, points)[0, :, :, 0].T
    return sum_of(mesh.comm, det @ weights), sum_of(mesh.comm, (values * det) @ weights)


def unclipped_values(solution):
    """What the mesh carries. The results clip it, and so could hide a fault."""
    profile, layout = solution._body.profile, solution._body.layout
    if solution._state.is_smooth:
        nodal = solution._state.values.sum(axis=1)[layout.cell_nodes]
        return nodal @ layout.basis.values(layout.points).T
    if solution._state.is_held:
        return solution._state.values
    values = profile.coefficients @ simplex(layout.dim, profile.degree).values(layout.points).T
    return np.exp(values) if profile.power == 0 else values


def unclipped_range(solution):
    values, comm = unclipped_values(solution), solution.mesh.comm
    return min_of(comm, values), max_of(comm, values)


def assert_not_negative(solution):
    body, state = solution._body, solution._state
    if state.is_smooth:
        assert min_of(body.layout.comm, solution.density.x.array) >= 0
    elif state.is_held or body.cell_budget <= state.resolution.own_cells:
        least, greatest = unclipped_range(solution)
        assert least >= -1e-12 * greatest
        return
    # A held polynomial may dip, and so may that of a cut cell between its parent's own points.
    values, layout = unclipped_values(solution), body.layout
    negative, whole = (
        sum_of(layout.comm, part @ layout.weights * layout.volumes)
        for part in (np.maximum(-values, 0), np.abs(values))
    )
    assert negative <= 1e-4 * whole


def checked_solve(flow, t_end, *, law=True, observers=(), **arguments):
    """Solve, and assert mass, positivity and the energy law."""
    masses = []

    def weigh(solution):
        masses.append(volume_and_mass(solution)[1])
        assert_not_negative(solution)

    def weigh_sometimes(solution):
        if len(solution.history.rows()) % 25 == 1:
            weigh(solution)

    observers = [weigh_sometimes, *observers]
    solution = lf.solve(flow, t_end, observers=observers, progress=False, **arguments)
    weigh(solution)
    assert np.ptp(masses) < 1e-12 * masses[0]
    assert np.allclose(solution.history["mass"], masses[0], rtol=1e-12, atol=0)
    assert solution.history["min_det"].min() > 0
    if law:
        assert_energy_law(solution)
    return solution


def assert_energy_law(solution):
    history = solution.history
    energy, modified = history["energy"], history["modified_energy"]
    remeshed = np.diff(history["remeshings"], prepend=0) > 0
    before = np.where(remeshed, energy + history["remesh_energy_change"], modified)
    assert (modified[1:] - before[:-1]).max() <= 1e-12 * np.abs(energy).max()


def front(solution):
    """The greatest distance of a node from the origin."""
    nodes = solution.flow_map.x.array.reshape(-1, solution.mesh.topology.dim)
    return max_of(solution.mesh.comm, np.linalg.norm(nodes, axis=1))


def distance(first, second):
    """The largest difference of two maps on one mesh."""
    assert not first._state.is_held, "A held mesh's map says nothing of the solution."
    return max_of(first.mesh.comm, np.abs(first.flow_map.x.array - second.flow_map.x.array))


def nodes_1d(solution):
    """The nodes of a serial 1D run, from left to right."""
    return np.sort(solution.flow_map.x.array)


def rates(errors, factors=2.0):
    """The order of convergence between each refinement and the next."""
    errors = np.asarray(errors)
    return np.log(errors[:-1] / errors[1:]) / np.log(factors)


def scattered(lower, upper, count=20_000):
    return np.random.default_rng(0).uniform(lower, upper, (count, len(lower)))


def l1_error(solution, exact, points, **options):
    wanted = exact(points.T)
    return np.abs(solution.density_at(points, **options) - wanted).sum() / wanted.sum()


def random_steps(t_end, count, seed=0, spread=(0.0, 1.0)):
    steps = np.random.default_rng(seed).uniform(*spread, count)
    return lf.PrescribedSteps(t_end * steps / steps.sum())


def assert_balance(history):
    """The mass changes by what has entered, and by nothing else."""
    entered = sum(history[f"mass_from_{way}"] for way in ("growth", "sources", "boundary"))
    mass = history["mass"]
    assert np.abs(mass - mass[0] - entered).max() < 1e-10 * mass.max()


def balanced_solve(flow, t_end, **arguments):
    """Solve, and assert the balance of mass, that the density has that mass, and positivity."""
    solution = lf.solve(flow, t_end, progress=False, **arguments)
    for part in [solution[name] for name in flow.equation.species_names] or [solution]:
        assert_balance(part.history)
        mass = part.history["mass"]
        assert abs(volume_and_mass(part)[1] - mass[-1]) < 1e-10 * mass.max()
    if solution._state.is_smooth:
        assert_not_negative(solution)
    elif solution._state.is_held:
        assert unclipped_range(solution)[0] >= 0
    return solution
