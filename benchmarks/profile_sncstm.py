"""Where a compiled SNCSTM fit spends its time: python benchmarks/profile_sncstm.py [patients ...].

It records the evaluations of one whole fit and replays them: whole, without derivatives, and with the arm models
already solved. The differences are the parts.
"""

import sys
import warnings

import jax
from speed import COVARIATES, timed, whole_fit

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


def profile(n):
    trial = models.simulate(n)
    system, calls = evaluations_of(trial)
    total_only = _programs.compiled(_derivatives.total_of, (system.problem,), system.sample.place, *calls[0])
    solved = [(*arguments[:3], total_only(*arguments)[1]) for arguments in calls]

    def replay(program, calls):
        return lambda: [jax.block_until_ready(program(*arguments)) for arguments in calls]

    cases = [lambda: whole_fit(trial), replay(system.program, calls), replay(total_only, calls)]
    cases.append(replay(total_only, solved))
    # Interleaved, so that a change in the machine's speed hits all parts alike.
    rounds = [[timed(case)[1] for case in cases] for _ in range(max(3, 15_000 // n))]
    fit, evaluations, totals, warm_totals = map(min, zip(*rounds, strict=True))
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


if __name__ == "__main__":
    warnings.simplefilter("ignore", eq.EqsolveWarning)
    for n in sys.argv[1:] or [578, 5780]:
        profile(int(n))
