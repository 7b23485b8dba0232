"""Do the intervals of two exposures cover, with a strong and a weak instrument? python benchmarks/exposures_study.py [trials]

It stores the summary beside this file, for simulation_page.py.
"""

import numpy as np
import pandas as pd

from eqsolve import models

TRUTH = {"before progression": 4e-4, "after progression": 12e-4}


def simulate(seed, factor, patients=600):
    """Control treatment adds one hazard before progression and another after. `x` multiplies the rate of progression."""
    random = np.random.default_rng(seed)
    control = random.permutation(patients) < patients // 2
    x = random.binomial(1, 0.5, patients)
    frailty = random.gamma(2, 0.5, patients)  # It is not measured, and drives progression, switching and death.
    progression = random.exponential(400, patients) / (frailty * factor ** (x - 0.5))
    would_switch = control & (random.random(patients) < 1 - 0.5**frailty)
    switch = np.where(would_switch, progression + random.exponential(60, patients), np.inf)
    before, after = (random.exponential(1 / beta, patients) for beta in TRUTH.values())
    from_treatment = np.where(before < progression, before, progression + after)
    from_disease = np.minimum(
        random.exponential(3000, patients), progression + random.exponential(2000, patients) / frailty
    )
    death = np.minimum(from_disease, np.where(control & (from_treatment < switch), from_treatment, np.inf))
    time = np.minimum(death, 900)
    times = {"time": time, "switch_time": switch, "progression_time": progression}
    frame = pd.DataFrame({name: np.where(one <= time, np.ceil(one), np.nan) for name, one in times.items()})
    frame = frame.assign(arm=np.where(control, "control", "experimental"), event=death <= 900, x=x)
    return models.Trial(frame, switch_time="switch_time", progression_time="progression_time")
