"""A learner for models.CrossFitted, or for --learner spline_learner.py:splines."""

import numpy as np


def splines(x, time, event, new_x, times, penalty=0.05):
    """Lin and Ying's additive hazard on linear splines of each covariate, with a ridge penalty."""
    knots = np.quantile(x, [0, 0.1, 0.3, 0.5, 0.7, 0.9], axis=0)
    known, new = (np.maximum(rows[:, None] - knots, 0).reshape(len(rows), -1) for rows in (x, new_x))
    scale = known.std(axis=0) + 1e-12
    known, new = known / scale, new / scale

    grid = np.union1d(time, 0.0)
    at_risk, deaths = 1.0 * (time >= grid[:, None]), 1.0 * ((time == grid[:, None]) & event)
    count, widths = at_risk.sum(axis=1), np.diff(grid, prepend=0.0)
    mean = at_risk @ known / count[:, None]
    gram = (known.T * time) @ known - (mean.T * widths * count) @ mean
    moment = known[event].sum(axis=0) - deaths.sum(axis=1) @ mean
    slopes = np.linalg.solve(gram + penalty * time.sum() * np.eye(len(gram)), moment)

    baseline = np.cumsum(deaths.sum(axis=1) / count - widths * (mean @ slopes))
    return np.interp(times, grid, baseline) + np.outer(new @ slopes, times)
