"""Analyses of randomised trials whose patients switch treatment.

The layers are `core/`, `summaries/`, `methods/`, `catalogue.py`, `chosen_methods.py`, `run.py` and `api/`. Each
imports only earlier ones.
"""
