"""The structural nested cumulative survival time model: the doubly robust estimator and the recursion.

Start at `equation.py`, which is the method. The rest, from the lowest layer up:

- `exposure/` lets a user say how much of control treatment's effect acts on a patient at each time, or give
  several exposures a coefficient each.
- `terms/` has the equation's data, and each of its factors.
- `specification.py` lays a trial out for the equation, under the options of `extensions.py`.
- `root_search.py` solves it. The one-step estimate starts from `recursion.py`, and `smoothing.py` adds a penalty.
- `paper_curves.py` computes the paper's curves from the root.
- `results/` has the fit, and the curves, tables and sweeps that it gives.
- `estimator.py` and `ying.py` are the public functions, and `in_comparisons.py` is what the catalogue asks of them.
"""
