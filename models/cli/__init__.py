"""The eqsolve command. `main.py` declares it, and `run_analysis.py` leads from its flags to its outputs."""
