"""`subgroups`, which runs one method within each level of some baseline columns."""

from collections.abc import Sequence

import pandas as pd

from ...arrays import Devices
from ...data.covariates.design import Covariates
from ...data.trial import Trial
from ...messages import require_choice, worded_for
from ...options.counts import whole_counts
from ...options.declared import USUAL_LEVEL
from ...options.option import Value
from ..catalogue import on_scale
from ..chosen_methods import Choice, own_method
from ..core.by_subgroup import subgroup_table
from ..core.method import Scale
from ..core.option_usage import note_unused
from ..run import requested
from .hazard_ratios import keywords_of_call, options_of_call


@whole_counts
def subgroups(
    trial: Trial,
    method: Choice,
    columns: str | Sequence[str],
    covariates: Covariates = None,
    strata: str | Sequence[str] | None = None,
    *,
    bootstrap: int | None = None,
    seed: int = 0,
    ties: str = "efron",
    horizon: float | None = None,
    device: Devices = None,
    level: float = USUAL_LEVEL,
    **options: Value,
) -> pd.DataFrame:
    """Adjust each level of each column by itself, and test whether the effect differs between a column's levels.

    The table is indexed by `column` and `level`. A level is text, such as `"F"` or `"1"`.

    | column | holds |
    |---|---|
    | `patients`, `events` | The level's patients, and their events as observed |
    | `status` | `"ok"`; `"skipped"` for a level that is too small or lacks what the method needs; or `"failed"` |
    | `hr` | The hazard ratio. A method that has none gives `survival_ratio`, at one `horizon` for all levels |
    | `lower`, `upper`, `p` | The ratio's interval, and the p-value for no effect in the level |
    | `interaction_p` | Wald's test that the column's levels have one log hazard ratio, or one β |
    | `checks_failed` | Whether a warning speaks against the level's estimate |
    | `notes` | Its warnings or why it has no result, the levels that the test leaves out, and any missing values |

    Args:
        trial: The trial.
        method: A method of `hazard_ratios` or of `compare`, or your own. A name in both means its hazard ratio.
        columns: Baseline columns, each with two to ten values.
        covariates: As for the method. A subgroup's own column drops out of them, and of the strata.
        strata: As for `hazard_ratios`, and so are the next three.
        bootstrap: Replicates in each level.
        seed: For the bootstrap.
        ties: `"efron"` or `"breslow"`.
        horizon: If given, follow-up ends there. Survival ratios are by default at the end of the whole trial's.
        device: As for `eq.solve`.
        level: The confidence level of the intervals.
        **options: The method's own, as for `hazard_ratio` or for its function, such as `sncstm`.

    Examples:
        >>> trial = models.simulate_lifetimes(600, hazard_ratio=0.6)
        >>> table = models.subgroups(trial, "rpsftm", ["refractory"])
        >>> print(table[["patients", "hr", "lower", "upper", "interaction_p"]].round(2))
                          patients    hr  lower  upper  interaction_p
        column     level
        refractory 0           402  0.63   0.48   0.83           0.24
                   1           198  0.84   0.56   1.26           0.24
    """
    arguments = dict(locals())
    methods = on_scale(Scale.ADDITIVE) | on_scale(Scale.HAZARD_RATIO)
    chosen = own_method(method)
    if chosen is None:
        require_choice("method", method, methods)
        chosen = methods[str(method)]
    with worded_for(keywords_of_call(subgroups, chosen, options)):
        asked = options_of_call(subgroups, chosen, arguments, options)
        request = requested(chosen.scale, trial, asked, [method])
        note_unused(asked, [chosen], trial)
        return subgroup_table(request.setting, chosen, columns)
