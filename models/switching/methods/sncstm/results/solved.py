"""What every fit of the SNCSTM has, be it of one effect or of several exposures."""

import functools
from typing import Any

import jax
import numpy as np
import pandas as pd

import eqsolve as eq

from .....messages import collected, warn
from .....sentences import Sentence, Time
from ....core.analysis import Analysis
from ....core.result import Interval
from ..equation import sncstm_equation
from ..root_search import Answers
from ..specification import Specification
from ..terms.cross_fitted import require_same_learner
from ..terms.effects import Theta
from .corrected import Corrected
from .fit_statistics import FitStatistics


class SolvedSncstm(Analysis):
    """The root, with its score intervals, its arm models and its corrected follow-up."""

    estimates: eq.Fit
    """The engine's fit, for `eq.delta`, `eq.bootstrap` and further tests."""
    start: Any
    """The start of the one-step estimate, by default from the recursion. None if there is none."""

    def __init__(
        self,
        *,
        method: str,
        model: Specification,
        answers: Answers,
        warnings: list[str],
        dropout_weights: pd.DataFrame | None = None,
    ) -> None:
        chosen = answers.chosen
        root = answers.root
        self._model = model
        self._statistics = FitStatistics(model, chosen)
        self.dropout_weights = dropout_weights
        self.equation = sncstm_equation
        self.start = _as_reported(answers.start)
        self.one_step = _as_reported(answers.one_step)
        self.root = _as_reported(root.params if root else None)
        self.cov = chosen.cov
        times = model.follow_up.event_times
        arm_models = chosen.carry
        self._gamma = arm_models["gamma"][: len(times), : model.arm_design.shape[1]]
        self.limit_times = times[arm_models["limit"][: len(times)]]
        if len(self.limit_times):
            with collected(warnings):
                warn(
                    Sentence(
                        "At {} of {} event times, from {}, the arm model is separated or rank deficient. Its limit "
                        "was used: patients whose arm it predicts perfectly add nothing there.",
                        len(self.limit_times),
                        len(times),
                        Time(self.limit_times[0]),
                    ),
                    eq.LimitWarning,
                    subject="arm model",
                    remedy="Fewer covariates or an earlier horizon would avoid this.",
                )
        super().__init__(
            method=method,
            follow_up=model.follow_up,
            estimates=chosen,
            tests=root or chosen,
            level=model.level,
            warnings=warnings,
            adjust=functools.partial(Corrected, self._statistics, chosen.params),
        )
        if np.ndim(self.beta) == 0:
            self.ci_set  # noqa: B018 (computed now: an unbounded set is how a weak contrast shows)

    @functools.cached_property
    def data(self) -> dict[str, Any]:
        """What to pass with `equation`: a dict, to which you may add. Its own entries are not public."""
        self.estimates.require_unchanged()
        return {name: jax.tree.map(_own_copy, entry) for name, entry in self._model.data.items()}

    @property
    def switcher_risk(self) -> float | None:
        """The deaths of control patients after their switch, over those expected at the experimental arm's hazard.

        None where fewer than five are expected.
        """
        return self._model.switchers.risk

    def _bounds(self, k: int) -> Interval:
        return -np.inf, np.inf  # the equation declares its reach

    def summary(self) -> pd.DataFrame:
        """Return a row for each parameter, with its score interval. For a constant effect it is as for `Analysis`."""
        if np.ndim(self.beta) == 0:
            return super().summary()
        columns = {"estimate": self.beta, "se": self.se, "lower": self.ci[:, 0], "upper": self.ci[:, 1]}
        return pd.DataFrame(columns, index=self.estimates.names)

    def arm_balance(self) -> pd.Series:
        """Return the mean over all patients of Ê(Z | T(0) ≥ t, L), by event time. It is flat if the model holds."""
        L = self._model.arm_design
        weights = self.follow_up.weights
        # This form of expit cannot overflow, also where a coefficient was taken in the limit.
        means = [np.average(0.5 + 0.5 * np.tanh(L @ gamma / 2), weights=weights) for gamma in self._gamma]
        return pd.Series(means, pd.Index(self.follow_up.event_times, name="time"), name="mean_probability_of_control")

    def own_tables(self) -> dict[str, pd.DataFrame]:
        return {} if self.dropout_weights is None else {"dropout_weights": self.dropout_weights}

    def own_switcher_risk(self) -> float | None:
        return self.switcher_risk

    def refuse_changed_code(self, keywords: dict[str, Any]) -> None:
        self.estimates.require_unchanged()
        model = self._model
        if model.learned is not None:
            require_same_learner(keywords["hazard"], model.follow_up, model.hazard_columns, model.learned)


def _as_reported(theta: Theta | None) -> Theta | None:
    """Return parameters as a float, or as an array of the user's own."""
    if theta is None:
        return None
    return np.array(theta) if np.ndim(theta) else float(theta)


def _own_copy(leaf: object) -> object:
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf
