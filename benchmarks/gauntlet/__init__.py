"""Seeded random problems, on which lagfem is checked against an independent fixed-grid solver.

case = draw(17)
solution = lf.solve(case.flow(), case.t_end)
print(case, case.error_of(solution), case.reference().error)
"""

from benchmarks.gauntlet.case import Case, draw

__all__ = ["Case", "draw"]
