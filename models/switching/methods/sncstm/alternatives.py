"""Three models of the effect, whose answers together show how far one rests on its model."""

from typing import Any

import numpy as np

from ....options.declared import RELATIVE
from ....sentences import Sentence, Time
from ...core.method import Alternative
from ...core.observed_follow_up import ObservedFollowUp
from .effects import Piecewise


def alternatives(follow_up: ObservedFollowUp, keywords: dict[str, Any]) -> list[Alternative]:
    """Each changes one assumption. Two pieces and the relative gain are unstable together."""
    gain = keywords.get("switcher_gain", 1.0)
    is_relative = gain == RELATIVE
    absolute = {"switcher_gain": 1.0} if is_relative else {}
    with_gain = ", equal gain" if is_relative else "" if gain == 1 else f", gain {gain:.0%}"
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
    """The median time of death, of those after time 0."""
    return float(np.median(follow_up.time[follow_up.event & (follow_up.time > 0)]))
