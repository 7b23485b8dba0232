"""Two-stage estimation's assumptions on the time of the switch: it follows progression, and does so promptly.

Patients who switch before progression have longer to live than those who have progressed. Taking their switch for
their progression, as is usual, credits that to the treatment. Leaving them out of the first stage is our own addition.
"""

import numpy as np

from .....arrays import Flags, Floats
from .....messages import Message, warn
from .....options.declared import AS_PROGRESSION, LEFT_OUT
from .....sentences import Duration, Sentence
from ....core.assumptions import are_many
from ....core.method import CannotRun
from ....core.setting import FEW_SWITCHERS, Setting

# A wait for the switch is long if it is over this share of the switchers' median follow-up after progression.
_LONG_WAIT = 0.1
_OTHER_METHODS = "Prefer RPSFTM or weighting, which need no secondary baseline."


class SwitchTiming:
    """When the patients of the `arms` with switches switched, against when they progressed.

    A switch is *early* if it comes before progression, and otherwise *later*.

    Attributes:
        left_out: The patients whom the first stage does without.
        waits: By arm, the times from progression to each later switch.
    """

    def __init__(self, setting: Setting, arms: list[str], early_switches: str | None) -> None:
        assert setting.progression is not None
        self._time = setting.time
        self._progression = setting.progression
        is_early = setting.switch < setting.progression
        self._early = {arm: is_early & setting.in_arm(arm) for arm in arms}
        self._later = {arm: setting.switched & ~is_early & setting.in_arm(arm) for arm in arms}
        default_rule = LEFT_OUT if any(map(self._has_many_early, arms)) else AS_PROGRESSION
        self._omits_early = (early_switches or default_rule) == LEFT_OUT
        self.left_out: Flags = is_early if self._omits_early else np.zeros_like(is_early)
        self.waits = {arm: self._since_progression(setting.switch, arm) for arm in arms if self._later[arm].any()}

    def checks(self) -> dict[str, float]:
        """Return each arm's median wait and number of early switches, for a fit's `checks`."""
        checks = {}
        for arm, early in self._early.items():
            checks[f"{arm}_median_wait"] = float(np.median(self.waits[arm])) if arm in self.waits else np.nan
            checks[f"{arm}_early_switches"] = float(early.sum())
        return checks

    def check_early_switches(self) -> None:
        """Say what is done with each arm's early switches, and warn where that biases or starves the first stage."""
        for arm, is_early in self._early.items():
            early = is_early.sum()
            if not early:
                continue
            later = self._later[arm].sum()
            count = Sentence("In the {} arm, {} of {} switches came before progression.", arm, early, early + later)
            if self._omits_early:
                _check_later_switches(count, later)
            elif self._has_many_early(arm):
                cause = Sentence("{} Taking those for progressions exaggerates the effect of switching.", count)
                remedy = Sentence("Set {option.early_switches} to {!r}.", LEFT_OUT)
                warn(cause, subject="early switches", remedy=remedy, severity="serious")
            else:
                cause = Sentence("{} Each is taken as that patient's progression.", count)
                warn(cause, subject="early switches", severity="note")

    def check_waits(self) -> None:
        """Fail the simple method's checks where many switchers had to survive a long wait."""
        for arm, waits in self.waits.items():
            long_wait = _LONG_WAIT * float(np.median(self._since_progression(self._time, arm)))
            waited_long = int(np.sum(waits > long_wait))
            if are_many(waited_long, len(waits)):
                cause = Sentence(
                    "In the {} arm, switchers waited a median time of {} after progression, and {} of {} over {}. They "
                    "had to survive that long, which exaggerates the effect of switching.",
                    arm,
                    Duration(float(np.median(waits))),
                    waited_long,
                    len(waits),
                    Duration(long_wait),
                )
                warn(cause, subject="wait", remedy="Prefer two-stage-g.")

    def _has_many_early(self, arm: str) -> bool:
        """Say whether too many of an arm's switches are early to be taken for progressions."""
        early = self._early[arm].sum()
        return are_many(early, early + self._later[arm].sum())

    def _since_progression(self, times: Floats, arm: str) -> Floats:
        """Return the `times` of an arm's later switchers, counted from their progression."""
        return times[self._later[arm]] - self._progression[self._later[arm]]


def _check_later_switches(count: str, later: int) -> None:
    """Raise or warn if too few switches remain without the early ones, which the sentence `count` has counted."""
    if not later:
        raise CannotRun(Message(Sentence("{} That leaves none for the first stage.", count), _OTHER_METHODS))
    if later < FEW_SWITCHERS:
        cause = Sentence("{} That leaves {} for the first stage, which is too few to model.", count, later)
        warn(cause, subject="early switches", remedy=_OTHER_METHODS, severity="serious")
        return
    cause = Sentence("{} The first stage is fitted without them, and they are taken to gain as the others do.", count)
    warn(cause, subject="early switches", severity="note")
