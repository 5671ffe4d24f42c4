"""The schemes that users choose from. A scheme is data."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from lagfem.base import checks
from lagfem.base.errors import InputError
from lagfem.base.storable import Storable
from lagfem.body.body import Body
from lagfem.flows.allen_cahn import AllenCahn
from lagfem.flows.cahn_hilliard import CahnHilliard
from lagfem.flows.densities import DensityEquation
from lagfem.flows.flow import Equation
from lagfem.schemes.galerkin.densities import SmoothDensities
from lagfem.schemes.galerkin.phases import CahnHilliardSystem, SmoothAllenCahn
from lagfem.schemes.held.allen_cahn import HeldAllenCahn
from lagfem.schemes.held.densities import HeldDensities
from lagfem.schemes.moving.allen_cahn import ModifiedSystem, StandardSystem
from lagfem.schemes.moving.implicit import ImplicitSystem
from lagfem.schemes.moving.linear import LinearSystem
from lagfem.schemes.system import System
from lagfem.terms.transport import needs_of
from lagfem.time.state import State

type JitOptions = Mapping[str, Any] | None


class Scheme(Storable):
    """A way to take a step. A regulariser left at None acts only where the flow needs it."""

    def __post_init__(self) -> None:
        for name in ("viscosity", "log_det"):
            if getattr(self, name, None) is not None:
                checks.non_negative(name, getattr(self, name))

    def check(self, equation: Equation, body: Body) -> None:
        """Refuse a flow that this scheme is not for."""

    def system(self, equation: Any, body: Body, jit_options: JitOptions) -> System:
        """Return the equations of a step on a moving mesh. Collective."""
        raise InputError(f"{type(self).__name__} is no whole scheme. Use ImplicitBDF2().")


@dataclass(frozen=True)
class ImplicitBDF2(Scheme):
    """Implicit variable-step BDF2. For Allen–Cahn, this is the paper's standard scheme.

    Args:
        viscosity: The paper's ε.
        log_det: The paper's η.
        extrapolate_interaction: Take the interaction's force from the last two steps. That
            costs one sum over pairs per step, but gives up the energy law.
    """

    viscosity: float | None = None
    log_det: float | None = None
    _: KW_ONLY
    extrapolate_interaction: bool = False

    def check(self, equation: Equation, body: Body) -> None:
        is_density = isinstance(equation, DensityEquation)
        if self.extrapolate_interaction and is_density and not _has_only_an_energy(equation):
            raise InputError(
                "extrapolate_interaction is only for a density that descends a fixed energy."
            )

    def system(self, equation: Any, body: Body, jit_options: JitOptions) -> System:
        regularisers: dict[str, Any] = {"viscosity": self.viscosity, "log_det": self.log_det}
        if isinstance(equation, AllenCahn):
            return StandardSystem(equation, body, jit_options, **regularisers)
        return ImplicitSystem(
            equation,
            body,
            jit_options,
            extrapolate_interaction=self.extrapolate_interaction,
            **regularisers,
        )


@dataclass(frozen=True)
class LinearBDF2(Scheme):
    """One linear solve per step, for Wasserstein flows. It is only conditionally stable."""

    viscosity: float | None = None

    def check(self, equation: Equation, body: Body) -> None:
        if not isinstance(equation, DensityEquation) or equation.is_mixture:
            raise InputError("LinearBDF2 is for Wasserstein flows. Leave the scheme out.")
        if not _has_only_an_energy(equation) or equation.rho.has_tension:
            raise InputError(
                "LinearBDF2 cannot take a mobility, a drift, growth, a source, fields, a tension "
                "or a potential that changes. Leave the scheme out."
            )

    def system(self, equation: Any, body: Body, jit_options: JitOptions) -> System:
        return LinearSystem(equation, body, jit_options, viscosity=self.viscosity)


@dataclass(frozen=True)
class ModifiedBDF2(Scheme):
    """The paper's modified scheme for Allen–Cahn, which has an energy law in 1D."""

    log_det: float | None = None
    _: KW_ONLY
    viscosity: float | None = None

    def check(self, equation: Equation, body: Body) -> None:
        if not isinstance(equation, AllenCahn):
            raise InputError("ModifiedBDF2 is for Allen–Cahn flows. Use ImplicitBDF2.")
        if body.layout.body_dim > 1:
            raise InputError(
                "ModifiedBDF2 is for one dimension, with no symmetry. Use ImplicitBDF2."
            )

    def system(self, equation: Any, body: Body, jit_options: JitOptions) -> System:
        return ModifiedSystem(
            equation, body, jit_options, viscosity=self.viscosity, log_det=self.log_det
        )


def _has_only_an_energy(equation: Any) -> bool:
    """Tell whether one density descends a fixed energy with the mobility 1, as in the paper."""
    if equation.is_mixture or equation.fields:
        return False
    is_fixed = needs_of(equation.rho.potentials) <= {"x"}
    return is_fixed and not any(equation.rho.transport.labelled())


def system_for(scheme: Scheme, equation: Equation, state: State, jit_options: JitOptions) -> System:
    """Return the equations of a step from a state. On a held mesh, they go by the degree."""
    body = state.body
    if not state.is_held:
        return scheme.system(equation, body, jit_options)
    if isinstance(equation, CahnHilliard):
        return CahnHilliardSystem(equation, body, jit_options)
    if isinstance(equation, AllenCahn):
        if state.is_smooth:
            return SmoothAllenCahn(equation, body, jit_options)
        return HeldAllenCahn(equation, body)
    assert isinstance(equation, DensityEquation)
    if state.is_smooth:
        return SmoothDensities(equation, body, jit_options)
    return HeldDensities(equation, body)


def default_scheme(equation: Equation, body: Body) -> Scheme:
    """Return the scheme with the best guarantee for a flow."""
    one_dimensional = body.layout.body_dim == 1
    return ModifiedBDF2() if isinstance(equation, AllenCahn) and one_dimensional else ImplicitBDF2()
