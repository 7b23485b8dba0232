"""The headline's figures under each of the leading method's alternative models."""

import functools
from collections.abc import Callable

import numpy as np

import eqsolve as eq

from ..messages import Message, collected, message_of
from .answer import Headline, UnderModel
from .headline import corrected_milestone
from .method import Alternative
from .milestone import Contrast
from .table import Row

_NO_ROOT = (eq.ConvergenceError, eq.NonFiniteError, eq.SingularJacobianError)


def model_jobs(headline: Headline) -> list[Callable[[], UnderModel]]:
    row, table = headline.row, headline.supported
    if row is None or table.follow_up.is_empty:
        return []
    alternatives = row.about.alternatives(table.follow_up, row.about.keywords(table.options))
    return [functools.partial(_under, alternative, row, headline) for alternative in alternatives]


def _under(alternative: Alternative, leading: Row, headline: Headline) -> UnderModel:
    is_the_answers = not alternative.changes
    model = functools.partial(UnderModel, name=alternative.name, title=alternative.title, is_the_answers=is_the_answers)
    method, table = leading.about, headline.supported
    keywords = method.keywords(table.options)
    if is_the_answers and headline.corrected:
        return model(survival=headline.corrected.survival)
    try:
        with collected(warnings := list[str](), show=False), np.errstate(all="ignore"):
            fit = method.run(table.trial, **keywords | alternative.changes)
            milestone = corrected_milestone(fit, headline.time)
            constancy_p = alternative.test_of_constancy(fit)
    except _NO_ROOT:
        return model(reason="Its equation has no root, as when the arms differ too little in treatment.")
    except eq.EqsolveError as error:
        return model(reason=_cause(message_of(error)))
    if milestone and not is_determined(milestone.survival):
        return model(reason="The data do not determine it: the difference's interval is over 100 points wide.")
    known = {text.code for text in leading.warnings if isinstance(text, Message)}
    own = [text for text in warnings if isinstance(text, Message) and text.code not in known]
    return model(survival=milestone and milestone.survival, warnings=[*own], constancy_p=constancy_p)


def is_determined(survival: Contrast) -> bool:
    """Without a contrast late in the follow-up, two pieces can have a root that says nothing."""
    return survival.difference.upper - survival.difference.lower <= 1


def _cause(message: Message) -> str:
    """Its remedies are for someone who chose that model."""
    return Message(message.parts[0])
