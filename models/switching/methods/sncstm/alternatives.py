"""What a comparison of methods asks of the SNCSTM.

It asks for three models of the effect, whose answers together show how far one rests on its model; and which of its
options apply to the SNCSTM.
"""

import numpy as np

from ....options.declared import RELATIVE
from ....sentences import Sentence, Time
from ...core.method import Alternative, Keywords
from ...core.observed_follow_up import ObservedFollowUp
from .effects import Piecewise


def alternatives(follow_up: ObservedFollowUp, keywords: Keywords) -> list[Alternative]:
    """Return the three models.

    Each changes one assumption, since two pieces and the relative gain are unstable together.
    """
    gain = keywords.get("switcher_gain", 1.0)
    is_relative = gain == RELATIVE
    absolute = {"switcher_gain": 1.0} if is_relative else {}
    with_gain = ""
    if is_relative:
        with_gain = ", equal gain"
    elif gain != 1:
        with_gain = f", gain {gain:.0%}"
    root = {"solver": None, "start": 0.0}  # which needs no recursion
    knot = two_pieces_knot(follow_up)
    return [
        Alternative(name="constant", title=f"A constant effect{with_gain}", changes=absolute),
        Alternative(
            name="two-pieces",
            title=Sentence("Two pieces, split at {}{}", Time(knot), with_gain),
            changes=absolute | root | {"effect": Piecewise([knot]), "start": [0.0, 0.0]},
            test_of_constancy=lambda fit: fit.constancy_test().p,
        ),
        Alternative(
            name="relative-gain",
            title="Gain in proportion to risk",
            changes={} if is_relative else root | {"switcher_gain": RELATIVE},
        ),
    ]


def two_pieces_knot(follow_up: ObservedFollowUp) -> float:
    """Return the median time of death, of those after time 0."""
    return float(np.median(follow_up.time[follow_up.event & (follow_up.time > 0)]))
