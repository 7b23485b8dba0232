"""What a comparison of methods asks of the SNCSTM.

It asks for three models of the effect, whose answers together show how far one rests on its model; and which of its
options apply to the SNCSTM.
"""

import numpy as np

from ....options.declared import RELATIVE
from ....sentences import Sentence, Time
from ...core.method import Alternative, Keywords
from ...core.observed_follow_up import ObservedFollowUp
from .exposure.exposures import are_several
from .terms.cross_fitted import CrossFitted
from .terms.effects import Piecewise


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


def unused_covariates(keywords: Keywords) -> set[str]:
    """Return the options for covariates whose values neither working model gets."""
    has_hazard_model = keywords.get("hazard", "aalen") is not None
    unused = set() if has_hazard_model else {"hazard_covariates"}
    if "arm_covariates" in keywords and ("hazard_covariates" in keywords or not has_hazard_model):
        unused.add("covariates")
    return unused


def applicable(keywords: Keywords) -> Keywords:
    """Return a comparison's options for a fit of one effect. Several exposures have a fit of their own."""
    own = applicable_to_exposures(keywords)
    if are_several(own.get("exposure")):
        del own["exposure"]
    return own


def applicable_to_exposures(keywords: Keywords) -> Keywords:
    """Return a comparison's options, without the confounders where they serve only other methods."""
    if keywords.get("dropout_weights"):
        return dict(keywords)
    return {name: value for name, value in keywords.items() if name != "confounders"}


def applicable_without_covariates(keywords: Keywords) -> Keywords:
    """Return those of `applicable` without a learner, which would have nothing to learn from."""
    return {name: value for name, value in applicable(keywords).items() if not isinstance(value, CrossFitted)}
