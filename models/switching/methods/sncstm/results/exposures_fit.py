"""The result of an SNCSTM that has several exposures."""

import dataclasses
from typing import NoReturn

import numpy as np
import pandas as pd

import eqsolve as eq

from .....arrays import Floats
from .....messages import collected
from ....core.analysis import ByParameter
from ....core.result import Detail, FigureSources, Interval, JsonKeys
from ....summaries.curves.curve_summaries import CurveSummaries
from ..exposure.several import SeveralExposures
from ..exposure.strength import WEAK
from ..root_search import Answers
from ..specification import Specification
from .curve_tables import Tables, Tests, gathered
from .solved import SolvedSncstm

_PROFILES_IN_A_SET = 10
_OF_ONE_EFFECT = ("survival", "restricted_mean", "cumulative_effect", "constancy_test", "sensitivity")
_REACH = 5  # standard errors
_LARGEST_LOG_WEIGHT = 4  # of a patient who is exposed throughout


class ExposuresFit(SolvedSncstm):
    """The hazard that each of several exposures adds. It has all of `Analysis` but the survival ratio.

    `beta` and `se` are arrays, in the order of the exposures. `ci` has their score intervals, and `p` tests that all
    are 0. For curves and tails, pass it to `adjusted_survival` or `extrapolate`.

    Attributes:
        strength: By exposure, the F for how well the instruments tell it from the others. Below 10 is weak.
        j_test: With more equations than exposures, Hansen's test that they agree. Otherwise None.
        cov: The covariance matrix of the coefficients.
        equation: The estimating equation, as for `SncstmFit`.
    """

    def __init__(
        self, *, method: str, model: Specification, root: eq.Fit, strength: pd.Series, warnings: list[str]
    ) -> None:
        with collected(warnings):
            spread = model.dropout_spread()
        answers = Answers(chosen=root, root=root)
        super().__init__(method=method, model=model, answers=answers, warnings=warnings, dropout_weights=spread)
        self.strength = strength
        self.j_test = root.j_test

    def _confidence_set(self) -> ByParameter:
        with eq.repeating(_PROFILES_IN_A_SET * len(self.beta)):
            return super()._confidence_set()

    def _bounds(self, k: int) -> Interval:
        """Keep the search to where the weights mean something. Further out, a few patients decide the test."""
        if self.strength.iloc[k] >= WEAK:
            return self.beta[k] - _REACH * self.se[k], self.beta[k] + _REACH * self.se[k]
        # The estimate may be remote, and its standard error says little.
        largest = _LARGEST_LOG_WEIGHT / self.follow_up.event_times[-1]
        return -largest, largest

    def summary(self) -> pd.DataFrame:
        """Return a row for each exposure, with its score interval and its `strength`."""
        return super().summary().assign(strength=self.strength)

    def equality_test(self) -> eq.TestResult:
        """Return the score test that all the coefficients are equal, with their common value profiled out."""
        size = len(self.beta)
        if size < 2:
            raise eq.DataError("A test of equality needs two or more exposures.")
        exposures = self._model.exposure
        assert isinstance(exposures, SeveralExposures)
        # The new parameters are the first coefficient, and each other's difference from it.
        matrix = np.eye(size)
        matrix[:, 0] = 1
        by_differences = dataclasses.replace(self._model, exposure=exposures.combined(matrix))
        with collected([], show=False):  # This fit has given the same warnings.
            root = by_differences.solve(np.linalg.solve(matrix, self.beta), solver=None)
        return root.score_test(0.0, list(range(1, size)))

    def survival_ratio(self, time: float | None = None) -> NoReturn:
        """Refuse, since there is none."""
        raise eq.DataError("Several exposures have no one survival ratio. Use models.adjusted_survival(fit, times).")

    def __getattr__(self, name: str) -> NoReturn:
        advice = " It rests on one B(t), which several exposures lack. For curves, use models.adjusted_survival(fit)."
        raise AttributeError(f"An ExposuresFit has no {name!r}.{advice if name in _OF_ONE_EFFECT else ''}")

    def as_json(self) -> JsonKeys:
        return {"theta": self.beta, "theta_se": self.se, "cov": self.cov}

    def own_details(self, times: Floats, seed: int) -> Detail:
        adjustment = self.own_adjustment(seed=seed)
        assert adjustment
        curves = CurveSummaries(adjustment, self.level)
        tables: Tables = {"exposures": self.summary, "adjusted_survival": lambda: curves.table(np.unique(times))}
        tests: Tests = {"no_effect_p": lambda: self.p}
        if len(self.beta) > 1:
            tests["equality_p"] = lambda: self.equality_test().p
        if test := self.j_test:
            tests["agreement_p"] = lambda: test.p
        return gathered(tables, tests, self.warnings)

    def own_figures(self) -> FigureSources:
        return {"balance": self.arm_balance}
