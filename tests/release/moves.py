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
_ONE_FORM = "Any step that minimises a functional is solved and controlled as the paper's is."
_ONE_FLUX = "On a held mesh, the flux at a front is the same whatever other terms there are."
_IN_RANGE = "A table stays near its data. This one fell to zero between the values 1 and 2."
_BY_DEGREE = "An accuracy is reached by a higher degree, before any more cells."

MOVES = [
    Move("0.1.0/programs/endings", _REFINED, [0.06, 0.06]),
    Move("0.1.0/cases/ball", _REFINED, [0.01, 0.857748145, 1.67100939, 0.893071567]),
    Move("0.1.0/cases/polygon", _REFINED, [0.01, 1.02916264e-05, 0.00265526222, 0.00605904897]),
    Move("0.1.0/runs/disk", _REFINED, [0.621575771, 0.580408038, 0.480818749, 0.356840186]),
    Move("0.1.0/runs/remeshed", _REFINED, [0.0840525922, 0.0946631422, 0.0965813269, 0.0906954717]),
    Move("0.1.0/runs/interaction", _REFINED, [0.747842998, 0.681259218, 0.527775865, 0.351478001]),
    Move(
        "cb2d8c8/programs/moving_with_a_constant_mobility",
        _ONE_FORM,
        [
            0.598049745,
            0.693528543,
            0.747006122,
            0.768362982,
            0.755199886,
            0.700039205,
            0.620646212,
            0.451172235,
        ],
    ),
    Move(
        "cb2d8c8/programs/moving_with_a_matrix_mobility",
        _ONE_FORM,
        [0.497688302, 0.620379439, 0.689096358, 0.716538585, 0.699624812, 0.628744983, 0.526726067],
    ),
    Move(
        "cb2d8c8/programs/moving_with_a_constant_drift",
        _ONE_FORM,
        [
            0.515478614,
            0.589365798,
            0.635019916,
            0.66353757,
            0.66337058,
            0.640382411,
            0.599716824,
            0.616458371,
        ],
    ),
    Move(
        "cb2d8c8/programs/moving_in_a_tabulated_potential",
        _ONE_FORM,
        [
            0.592085956,
            0.68132853,
            0.731313206,
            0.751275137,
            0.738971792,
            0.687413946,
            0.613206529,
            0.4719532,
        ],
    ),
    Move(
        "cb2d8c8/programs/moving_with_a_tabulated_internal_energy",
        _ONE_FORM,
        [
            0.554466155,
            0.616242693,
            0.65084367,
            0.664661951,
            0.656145186,
            0.620455211,
            0.569086485,
            0.603111969,
        ],
    ),
    Move(
        "cb2d8c8/programs/held_drop_in_a_potential_of_the_time",
        _ONE_FLUX,
        [
            0.598548759,
            0.6948826,
            0.74865973,
            0.770188454,
            0.756904807,
            0.701387231,
            0.621269469,
            0.448601151,
        ],
    ),
    Move(
        "cb2d8c8/programs/held_potential_without_diffusion",
        _ONE_FLUX,
        [
            0.536204935,
            0.919364203,
            1.1333191,
            1.21895667,
            1.16612374,
            0.945243695,
            0.626723416,
            0.178762883,
        ],
    ),
    Move(
        "cb2d8c8/programs/held_kernel_without_diffusion",
        _ONE_FLUX,
        [
            0.465434078,
            0.936553263,
            1.19789705,
            1.30250801,
            1.23796729,
            0.968162083,
            0.578571336,
            0.156555855,
        ],
    ),
    Move("cb2d8c8/cases/moving-drift", _ONE_FORM, [0.2, 0.70926644, 1.33333333, 0.66489975]),
    Move("cb2d8c8/runs/table-held", _IN_RANGE, [1.2114696, 1.43436766, 0.869969486, 1.26026614]),
    Move(
        "cb2d8c8/programs/with_an_accuracy",
        _BY_DEGREE,
        [0.934931304, 1.0534552, 1.14403277, 1.18542158, 1.15948819, 1.06361862, 0.958720187],
    ),
    Move("cb2d8c8/programs/the_estimate_of_an_accuracy", _BY_DEGREE, [0.000505932438]),
    Move("cb2d8c8/cases/accuracy", _BY_DEGREE, [0.1, 0.820055381, 1.33333333, 0.768794401]),
]
