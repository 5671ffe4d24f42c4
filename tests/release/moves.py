"""The recorded results that have moved. Every other one must stay as its release gave it.

A move needs a reason, and an entry in `truths.TRUTHS` to which its numbers are nearer than those
before. From then on the result is held to these numbers. To move it again, add a further entry.
The test of a result that has moved prints the entry.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Move:
    name: str
    reason: str
    numbers: list[float]


_REFINED = "A mesh that is too coarse is refined by default."

MOVES = [
    Move("0.1.0/programs/endings", _REFINED, [0.06, 0.06]),
    Move("0.1.0/cases/ball", _REFINED, [0.01, 0.857748145, 1.67100939, 0.893071567]),
    Move("0.1.0/cases/polygon", _REFINED, [0.01, 1.02916264e-05, 0.00265526222, 0.00605904897]),
    Move("0.1.0/runs/disk", _REFINED, [0.621575771, 0.580408038, 0.480818749, 0.356840186]),
    Move("0.1.0/runs/remeshed", _REFINED, [0.0840525922, 0.0946631422, 0.0965813269, 0.0906954717]),
    Move("0.1.0/runs/interaction", _REFINED, [0.747842998, 0.681259218, 0.527775865, 0.351478001]),
]
