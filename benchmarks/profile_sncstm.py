"""Where a compiled SNCSTM fit spends its time: python benchmarks/profile_sncstm.py [patients ...].

It times each call of a compiled program within a fit, and shows the quickest of several fits.
"""

import sys
import warnings

from speed import timed, whole_fit

import eqsolve as eq
from eqsolve import models
from eqsolve._runtime.programs import Program


def parts(n):
    trial, calls, run = models.simulate(n), [], Program.run

    def timed_run(*arguments):
        result, seconds = timed(lambda: run(*arguments))
        calls.append(seconds)
        return result

    def one_fit():
        calls.clear()
        return timed(lambda: whole_fit(trial))[1], list(calls)

    Program.run = timed_run
    try:
        fit, (recursion, *evaluations) = min(one_fit() for _ in range(max(2, 70_000 // n)))
    finally:
        Program.run = run
    cells = n * trial.frame.query("event == 1")["time"].nunique() * len(evaluations)
    print(f"{n:,} patients: {fit:.3g} s")
    print(f"  {sum(evaluations) / fit:4.0%} {len(evaluations)} evaluations of the equation")
    print(f"  {recursion / fit:4.0%} the recursion")
    print(f"  {1 - (recursion + sum(evaluations)) / fit:4.0%} Python")
    print(f"  An evaluation takes {1e9 * sum(evaluations) / cells:.0f} ns for a patient and event time.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", eq.EqsolveWarning)
    for size in sys.argv[1:] or [578, 5780]:
        parts(int(size))
