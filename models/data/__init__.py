"""Trials: from a user's tables to checked arrays and model columns.

`Trial` is the way in, and `trial_contents.py` holds the steps of reading one, in their order. An analysis reads any
further column through the trial's `Columns`, and its long table through its `History`.
"""
