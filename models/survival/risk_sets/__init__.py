"""Risk sets inside an equation, and the laying out of follow-up in the shapes that compiled code wants.

A *slot* is one step of a grid of times, within one stratum. It runs from the time before up to and including its own.
A row of follow-up is at risk in the slots first ≤ j < last. A *spell* is one of a unit's successive rows, and a *pool*
is a set of units that are alike in all that a sum reads of them.

`sets.py` is what equations call. On the host, `time_grid.py` puts rows on slots, and `padding.py` and `layout.py`
choose the arrays' lengths. The other files take the sums.
"""
