"""A film's drop that slides down a slope, for tests that need one without a seed."""

from benchmarks.gauntlet.fronts.problem import Drop, Formula, Population
from benchmarks.gauntlet.fronts.reference.polynomials import Profile, evolve


def sliding_drop(
    initial: Formula,
    t_end: float,
    *,
    pull: float,
    cohesion: float,
    mobility: Formula | None = None,
    stiffness: float = 1.0,
    terms: int = 24,
) -> Profile:
    """Descend ∫ (stiffness/2 h_x² − pull · x h + cohesion), from `initial(x)` on −1 < x < 1.

    The result has the two contact points as `edges`, and the `heights` at the places `x`.

    Args:
        initial: An analytic formula that vanishes at both ends.
        mobility: K(h), so that the flux is h K(h) times the force. None stands for 1.
    """
    drop = Drop(
        "a sliding drop",
        power=0,
        edges=(-1.0, 1.0),
        populations={"rho": Population(initial)},
        t_end=t_end,
        stiffness=stiffness,
        cohesion=cohesion,
        potential=lambda x: -pull * x,
        mobility=mobility,
    )
    return evolve(drop, terms)
