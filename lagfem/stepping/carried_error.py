"""Carrying the error of a held mesh along, by the linearised equations of each step.

The error e is the truth less the result. With the step's own Jacobian it solves
(cM + A) e = cM ê − d, where the defect d is by how much the elements overrate the diffusion. The
step's own error is added to that. So it fades where the flow damps it, and grows where an
instability magnifies it.
"""

from dataclasses import replace

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.parallel import max_of
from lagfem.schemes.held.system import HeldSystem
from lagfem.schemes.system import System
from lagfem.stepping.bdf2 import BDF2, Proposal
from lagfem.time.state import ERROR, State

# A chaotic flow would make the error overflow, long after it has ceased to mean anything.
_GREATEST_ERROR = 1e6
_ROUND_OFF = 1e-14
# These make noise of the positions, which is the same on any number of ranks.
_SCRAMBLE = 100 * np.sqrt([2, 3, 5])


def with_room_for_it(system: System, state: State) -> State:
    """Return a state that has the error among its unknowns, if its system carries that."""
    if not (isinstance(system, HeldSystem) and system.carries_its_error):
        return state.without(ERROR)
    # It starts as round-off, which is all that a pattern may have grown from.
    places = state.x / state.body.extent @ _SCRAMBLE[: state.body.layout.dim]
    noise = _ROUND_OFF * np.sin(places**2)[:, None] * system.packed(state.now)
    return state.including({ERROR: noise})


def carried(integrator: BDF2, state: State, proposal: Proposal, advanced: State) -> State:
    """Return the state after a step with its error. Collective."""
    system = integrator.system
    if not (ERROR in state.unknowns and isinstance(system, HeldSystem)):
        return advanced
    x = proposal.newton.x
    error = proposal.unknowns.get(ERROR)
    if error is None:
        error = _after_an_implicit_step(integrator, system, state, proposal)
    size, greatest = (max_of(system.layout.comm, np.abs(each)) for each in (x, error))
    if not greatest <= _GREATEST_ERROR * size:
        error = state.now[ERROR]
    # A given value has no error.
    levels = (system.constraints.project(error.copy()), *advanced.unknowns[ERROR][1:])
    return replace(advanced, unknowns={**advanced.unknowns, ERROR: levels})


def _after_an_implicit_step(
    integrator: BDF2, system: HeldSystem, state: State, proposal: Proposal
) -> Floats:
    x = proposal.newton.x
    if system.step is not proposal.step:
        system.begin(proposal.step)
    step = replace(proposal.step, last=state.now[ERROR], before=state.level(1)[ERROR])
    guess, residual = system.error_residual(x, step)
    error = guess - integrator.newton.solve_linear(residual)
    return error - proposal.error_share * (x - system.packed(proposal.predictor))
