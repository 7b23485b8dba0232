"""The options of a comparison."""

import dataclasses
from typing import Any

import numpy as np

import eqsolve as eq

from ..arrays import Solver
from ..data.design import Covariates
from ..devices import Devices

BY_DEFAULT: Any = type("ByDefault", (), {"__repr__": lambda _: "default"})()


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `compare`, with its defaults filled in."""

    covariates: Covariates = None
    as_published: bool = False
    methods: Any = None
    horizon: float | None = None
    solver: Solver | None = None
    hazard: Any = BY_DEFAULT
    variance: Any = None
    arm_covariates: Covariates = None
    hazard_covariates: Covariates = None
    effect: Any = None
    start: Any = "recursion"
    confounders: Covariates = None
    truncate: float | None = None
    recensor: bool = True
    device: Devices = None
    # Each of the rest is None while it is off.
    time_weights: str | None = None
    switcher_gain: float | None = None
    direct_effect: float | None = None
    modifiers: Covariates = None
    dropout_weights: bool | None = None
    sensitivity: bool | None = None

    def __post_init__(self) -> None:
        # The caller may go on to change a list.
        filled: dict[str, Any] = {
            name: value.copy() for name, value in vars(self).items() if isinstance(value, list | np.ndarray)
        }
        filled |= {name: None for name in ("modifiers", "dropout_weights", "sensitivity") if not getattr(self, name)}
        filled["solver"] = self.solver or (eq.OneStep() if self.as_published else eq.Newton())
        filled["variance"] = self.variance or ("plug-in" if self.as_published else "full")
        if self.hazard is BY_DEFAULT:
            filled["hazard"] = "monotone-aalen" if self.as_published else "aalen"
        vars(self).update(filled)

    def every_covariate(self) -> list[Covariates]:
        return [self.covariates, self.arm_covariates, self.hazard_covariates, self.modifiers]

    def extensions(self) -> dict[str, Any]:
        """Those given that go beyond the paper, and apply to every fit of the SNCSTM."""
        names = ["time_weights", "switcher_gain", "direct_effect", "dropout_weights"]
        names += ["confounders"] * bool(self.dropout_weights)
        return {name: self.given()[name] for name in names if name in self.given()}

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}
