"""The base class of the fitted survival regressions, which shows their constant coefficients."""

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import HostArray
from ..messages import listed, printed
from ..result_mixins import Composable, Portable

# A covariate's information below this share of exposure × its variance is only rounding noise.
_NO_INFORMATION = 1e-12


class CoefficientFit(Composable, Portable):
    """A regression's constant coefficients, with robust standard errors."""

    estimates: eq.Fit | None
    """The engine's fit, for `eq.delta`, `eq.bootstrap` and score tests."""
    warnings: list[str]
    """The text of the warnings that the fit gave."""

    def __init__(self, estimates: eq.Fit | None, warnings: list[str]) -> None:
        self.estimates = estimates
        self.warnings = warnings

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row for each constant coefficient. One that diverges is ±inf, without a standard error."""
        if self.estimates is None:
            return pd.DataFrame(columns=["estimate", "se", "lower", "upper", "statistic", "p"], dtype=float)
        table = self.estimates.summary(level)
        lost = self.estimates.dropped
        table.loc[lost, "estimate"] = np.copysign(np.inf, table.loc[lost, "estimate"])
        return table

    @property
    def coef(self) -> pd.Series:
        """The constant coefficients, by name."""
        return self.summary()["estimate"]

    @property
    def se(self) -> pd.Series:
        """The robust standard errors of the constant coefficients, by name."""
        return self.summary()["se"]

    def __repr__(self) -> str:
        return printed("\n".join([type(self).__name__, str(self.summary()), *self.warnings]))

    def _repr_html_(self) -> str:
        return str(self.summary().to_html())


def require_variation(fit: eq.Fit, x: HostArray, exposure: float) -> None:
    """Raise for covariates that are the same for everyone at risk, whose slope is only rounding noise.

    `exposure` is what the information grows with: the events in Cox's model, and the time at risk in Aalen's.
    """
    flat = np.abs(np.diag(fit.jacobian)) < _NO_INFORMATION * exposure * x.var(axis=0)
    # A coefficient that diverges has no information either, but it has moved from its start at 0.
    flat &= ~np.isin(fit.names, fit.dropped) | (fit.params == 0)
    if flat.any():
        raise eq.SingularJacobianError(
            f"{listed(np.array(fit.names)[flat])}: the same for everyone at risk at any one time, so its effect cannot "
            "be told from the baseline hazard. Leave it out."
        )
