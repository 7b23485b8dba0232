"""What in a study's replicates suggests a slip, or changes what its summary means."""

from collections.abc import Iterator

import pandas as pd

from .._errors import listed

_ENOUGH = 10  # replicates, for a pattern in all of them to be no chance


def doubts(rows: pd.DataFrame, has_intervals: bool) -> Iterator[str]:
    """For one analysis. Each goes on from its name."""
    good = rows[~rows["failed"]]
    if good.empty:
        yield f"failed in every replicate. {rows['error'].iloc[0]} That was with the seed {rows['seed'].iloc[0]}."
        return
    estimate, first = good["estimate"], good.iloc[0]
    if pd.notna(first["truth"]) and estimate.isna().all() and good["covered"].isna().all():
        yield "has a truth, but nothing to judge by it. In a dict, name the figures estimate, lower and upper."
    if str(first["parameter"]).startswith("log ") and first["null"] == 1:
        yield f"estimates {first['parameter']}, but null is 1. Give null and truth as logarithms."
    if len(good) >= _ENOUGH and estimate.nunique() == 1:
        yield "has the same estimate in every replicate. Check that the simulator uses its seed."
    if len(good) >= _ENOUGH and ((estimate < good["lower"]) | (estimate > good["upper"])).all():
        yield "always has its estimate outside its interval. The order is (estimate, lower, upper)."
    ends_lacking = good[["lower", "upper"]].isna().sum(axis=1)
    if one := (ends_lacking == 1).sum():
        yield (
            f"lacks an end of its interval in {one} of {len(good)} replicates. Such an end counts as open, and its "
            "interval is left out of the mean width."
        )
    if has_intervals and (both := good["seed"][ends_lacking == 2]).size:
        yield (
            f"has no interval in {both.size} of {len(good)} replicates, with the seeds {listed(both)}. They are left "
            "out of the coverage, the rejections and the width."
        )
    for figure in ["se"] if has_intervals else ["se", "covered", "rejected"]:
        if 0 < (lacking := good["seed"][good[figure].isna()]).size < len(good):
            yield (
                f"has NaN for `{figure}` in {lacking.size} of {len(good)} replicates, with the seeds "
                f"{listed(lacking)}. They are left out of that measure."
            )
