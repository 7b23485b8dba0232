"""The SNCSTM in vectorised NumPy, with every derivative by hand: the peer for speed, and a check in the tests.

It works on all event times at once, forms the Hessians as one matrix product, and starts each inner fit from
the last. It assumes a constant effect, one switch at most, and no separated risk set.
"""

import numpy as np
from scipy import optimize, special, stats


class HandSncstm:
    def __init__(self, frame, covariates):
        time, event = frame["time"].to_numpy(), frame["event"].to_numpy() == 1
        grid = np.unique(time[event])[:, None]
        self.Z, self.widths = (frame["arm"] == "control").to_numpy() * 1.0, np.diff(grid, axis=0, prepend=0)
        self.Y, self.dN = (time >= grid) * 1.0, ((time == grid) & event) * 1.0
        self.D = np.where(grid >= frame["switch_time"].fillna(np.inf).to_numpy(), 1 - self.Z, self.Z)
        self.exposure = self.D * self.widths
        self.A = np.cumsum(self.exposure, axis=0)
        x = frame[covariates].to_numpy(dtype=float)
        self.L = np.column_stack([np.ones(len(x)), (x - x.mean(0)) / x.std(0)])
        self.products = (self.L[:, :, None] * self.L[:, None]).reshape(len(x), -1)
        self.gamma = np.zeros((len(grid), self.L.shape[1]))

    def arm_models(self, weight):
        """Every event time's logistic fit: the probabilities, weight · p(1 − p), and the information."""
        size = self.L.shape[1]
        for _ in range(50):
            p = special.expit(self.gamma @ self.L.T)
            curvature = weight * p * (1 - p)
            information = (curvature @ self.products).reshape(-1, size, size)
            step = np.linalg.solve(information, ((weight * (self.Z - p)) @ self.L)[:, :, None])[:, :, 0]
            self.gamma += step
            if np.abs(step).max() < 1e-9:
                return p, curvature, information
        raise RuntimeError("An arm model did not converge.")

    def scores(self, beta):
        """Each patient's derivative of the total in their weight, and the total's slope."""
        weight = self.Y * np.exp(beta * self.A)
        p, curvature, information = self.arm_models(weight)
        response = self.dN - beta * self.exposure
        fitted = np.linalg.solve(information, ((curvature * response) @ self.L)[:, :, None])[:, :, 0]
        centred = weight * (self.Z - p)
        terms = centred * (response - fitted @ self.L.T)
        return terms.sum(axis=0), np.vdot(terms, self.A) - np.vdot(centred, self.exposure)

    def recursion(self):
        G, centred, steps = np.zeros(len(self.Z)), self.Z - self.Z.mean(), []
        for Y, dN, D in zip(self.Y, self.dN, self.D, strict=True):
            weight = centred * np.exp(G) * Y
            steps.append(weight @ dN / (weight @ D) if abs(weight @ D) >= 0.01 else 0.0)
            G += D * steps[-1]
        at_risk = self.Y.sum(axis=1)
        return at_risk @ steps / (at_risk @ self.widths[:, 0])

    def fit(self):
        """The root, its standard error, the p-value, the score interval and the one-step estimate."""
        n, beta = len(self.Z), 0.0
        u, slope = self.scores(beta)
        p = stats.ttest_1samp(u, 0).pvalue
        while abs(u.sum()) > 1e-8 * np.linalg.norm(u):
            beta -= u.sum() / slope
            u, slope = self.scores(beta)
        se, critical = np.sqrt(n * u.var(ddof=1)) / abs(slope), stats.t.ppf(0.975, n - 1)

        def excess(z):
            u = self.scores(beta + z * se)[0]
            return abs(u.sum()) / np.sqrt(n * u.var(ddof=1)) - critical

        ends = [beta + se * optimize.newton(excess, z, x1=1.01 * z, tol=1e-6) for z in (-critical, critical)]
        start = self.recursion()
        u, slope = self.scores(start)
        return [beta, se, p, *ends, start - u.sum() / slope]
