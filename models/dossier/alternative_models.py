"""The headline's figures under each of the leading method's alternative models."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

import eqsolve as eq

from ..messages import Message, collected, message_of
from ..switching.core.method import Alternative
from ..switching.core.milestone import Contrast, Milestone
from ..switching.core.result_table import MethodRow, ResultTable
from ..switching.core.setting import Setting
from ..switching.summaries.curves.curve_summaries import corrected_milestone

_NO_ROOT = (eq.ConvergenceError, eq.NonFiniteError, eq.SingularJacobianError)


@dataclasses.dataclass(frozen=True, kw_only=True)
class UnderModel:
    """The leading method's corrected survival under one of its alternative models.

    Attributes:
        name: The model's name, and `title` its title.
        is_headline_model: Whether it is the model of the headline itself.
        survival: The arms' survival at the supported time.
        reason: Why there is no `survival`.
        warnings: The warnings of this fit that the leading fit does not have too.
        constancy_p: The p-value for a constant effect, if the model can test that.
    """

    name: str
    title: str
    is_headline_model: bool
    survival: Contrast | None = None
    reason: str | None = None
    warnings: list[str] = dataclasses.field(default_factory=list)
    constancy_p: float | None = None


def model_jobs(
    leading: MethodRow | None, table: ResultTable, time: float, corrected: Milestone | None
) -> list[Callable[[], UnderModel]]:
    """Return a job for each model. `table` is fitted to the supported `time`, and `corrected` is its answer there."""
    if leading is None or table.follow_up.is_empty:
        return []
    alternatives = leading.about.alternatives(table.follow_up, leading.about.keywords(table.options))
    return [
        functools.partial(_under_model, alternative, leading, table, time, corrected) for alternative in alternatives
    ]


def _under_model(
    alternative: Alternative, leading: MethodRow, table: ResultTable, time: float, corrected: Milestone | None
) -> UnderModel:
    is_headline_model = not alternative.changes
    model = functools.partial(
        UnderModel, name=alternative.name, title=alternative.title, is_headline_model=is_headline_model
    )
    if is_headline_model and corrected:
        return model(survival=corrected.survival)
    warnings: list[str] = []
    try:
        with collected(warnings, show=False), np.errstate(all="ignore"):
            fit = Setting(table.follow_up, table.options).fit(leading.about, **alternative.changes)
            milestone = corrected_milestone(fit, time)
            constancy_p = alternative.test_of_constancy(fit)
    except _NO_ROOT:
        return model(reason="Its equation has no root, as when the arms differ too little in treatment.")
    except eq.EqsolveError as error:
        return model(reason=_cause(message_of(error)))
    if milestone and not is_determined(milestone.survival):
        return model(reason="The data do not determine it: the difference's interval is over 100 points wide.")
    known = {text.code for text in leading.warnings if isinstance(text, Message)}
    own: list[str] = [text for text in warnings if isinstance(text, Message) and text.code not in known]
    return model(survival=milestone and milestone.survival, warnings=own, constancy_p=constancy_p)


def is_determined(survival: Contrast) -> bool:
    """Say whether the interval for the difference in survival is at most 100 points wide.

    If the arms hardly differ in treatment late on, an effect in two pieces can have a root that says nothing.
    """
    return survival.difference.upper - survival.difference.lower <= 1


def _cause(message: Message) -> str:
    """Return a message without its remedies, which are for someone who chose that model."""
    return Message(message.parts[0])
