"""What --extrapolate adds to a command: python benchmarks/extrapolation_wait.py [rounds [the trial's file and flags]].

By default the trial is that of waiting.py. The two commands take turns, and a figure is the median over the rounds.
"""

import statistics
import sys
import tempfile
from pathlib import Path

from waiting import ALL, run, trial_frame

SIMULATED = f"trial.csv --switch-time switch_time --censor-time censor_time --covariates {ALL}"
ADJUSTING = "--hazard-ratios --methods rpsftm --bootstrap 200"
EXTRAPOLATING = "--extrapolate 3650 --workbook model.xlsx"


def main(rounds, trial):
    plain = ["-m", "eqsolve", "analyze", *trial, *ADJUSTING.split()]
    commands = [plain, [*plain, *EXTRAPOLATING.split()]]
    with tempfile.TemporaryDirectory() as folder:
        trial_frame().to_csv(Path(folder) / "trial.csv", index=False)
        first = [run(command, folder, f"cache{k}")[1] for k, command in enumerate(commands)]
        again = [[run(command, folder, f"cache{k}")[1] for k, command in enumerate(commands)] for _ in range(rounds)]
    print(f"With an empty cache: {first[0]:.1f} s, and extrapolating {first[1]:.1f} s")
    without, with_it = map(statistics.median, zip(*again, strict=True))
    ratio = statistics.median(second / first for first, second in again)
    print(f"Again: {without:.1f} s, and extrapolating {with_it:.1f} s, {ratio:.2f} times as long")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 5, sys.argv[2:] or SIMULATED.split())
