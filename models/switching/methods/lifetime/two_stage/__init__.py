"""Two-stage estimation (Latimer and colleagues), simple and by g-estimation.

The first stage estimates ψ, the effect of switching, among the patients of an arm who have progressed. The second
takes that effect out of the switchers' times, and compares the arms. `both_stages.py` runs the two in turn.
"""
