"""Simulation studies.

`running.py` has `study` itself, and `workers.py` runs the replicates wherever the executor puts them. `replicates.py`
reads what each analysis returns. `ledger.py` collects that and checks it against `targets.py`, and `study_result.py`
summarises it.
"""
