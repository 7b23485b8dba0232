"""Simulation studies.

`running.py` has `study` itself, and `scenarios.py` reads its grid. `workers.py` runs the replicates wherever the
executor puts them, and `replicates.py` reads what each analysis returns. `checkpoint.py` keeps that in a file, and
`ledger.py` collects it and checks it against `targets.py`. `study_result.py` summarises it by the `measures.py`, for
`plots.py` and `latex.py`.
"""
