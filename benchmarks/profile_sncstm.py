"""Where a compiled SNCSTM fit spends its time: python benchmarks/profile_sncstm.py [parts] [growth].

"parts" records the evaluations of one whole fit and replays them: whole, without derivatives, and with the arm
models already solved. "growth" times one evaluation at each size. Both take their timings in turn, so that a change
in the machine's speed hits all alike.
"""

import sys
import warnings

import jax
import numpy as np
from speed import COVARIATES, large_trial, timed, whole_fit

import eqsolve as eq
from eqsolve import _derivatives, _programs, _system, models


def evaluations_of(trial):
    """The system of one whole fit, and the arguments of each evaluation."""
    calls, evaluate = [], _system.System._run_program

    def record(system, theta, carry):
        calls.append((system, system.arguments(theta, carry)))
        return evaluate(system, theta, carry)

    _system.System._run_program = record
    try:
        whole_fit(trial)
    finally:
        _system.System._run_program = evaluate
    return calls[0][0], [arguments for _, arguments in calls]


def least_times(cases, rounds):
    return np.min([[timed(case)[1] for case in cases] for _ in range(rounds)], axis=0)


def replay(program, calls):
    return lambda: [jax.block_until_ready(program(*arguments)) for arguments in calls]


def parts(n):
    trial = models.simulate(n)
    system, calls = evaluations_of(trial)
    total_only = _programs.compiled(_derivatives.total_of, (system.problem,), system.sample.place, *calls[0])
    solved = [(*arguments[:3], total_only(*arguments)[1]) for arguments in calls]
    cases = [lambda: whole_fit(trial), replay(system.program, calls), replay(total_only, calls)]
    cases.append(replay(total_only, solved))
    fit, evaluations, totals, warm_totals = least_times(cases, max(3, 15_000 // n))
    cells = n * trial.frame.query("event == 1")["time"].nunique() * len(calls)
    print(f"{n:,} patients, {len(COVARIATES)} covariates: {fit:.3g} s, with {len(calls)} evaluations")
    print(f"  each takes {1e9 * evaluations / cells:.0f} ns for a patient and event time")
    for part, seconds in {
        "the total, with the two Newton steps that confirm each arm model": warm_totals,
        "the arm models' further Newton steps": totals - warm_totals,
        "the reverse pass, for the slope and the scores": evaluations - totals,
        "the recursion, and Python": fit - evaluations,
    }.items():
        print(f"  {seconds / fit:4.0%} {part}")


def growth(n, continuous):
    """One warm-started evaluation with n patients, and with a tenth as many; on 30 event times, to be quick."""
    cases = []
    for size in (n // 10, n):
        system, calls = evaluations_of(large_trial(size, continuous, round_to=30.0))
        arguments = system.arguments(np.array([1e-5]), system.program(*calls[0]).carry)
        cases.append(replay(system.program, [arguments]))
    tenth, whole = least_times(cases, 7)
    print(f"{n:,} patients, {'un' * continuous}pooled: an evaluation takes {whole / tenth:.3g}x the time of a tenth")


if __name__ == "__main__":
    warnings.simplefilter("ignore", eq.EqsolveWarning)
    chosen = sys.argv[1:] or ["parts", "growth"]
    if "parts" in chosen:
        parts(578)
        parts(5780)
    if "growth" in chosen:
        growth(100_000, continuous=True)
        growth(1_000_000, continuous=False)
