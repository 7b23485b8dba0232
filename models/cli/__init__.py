"""The eqsolve command. `main.py` declares it, and `run.py` leads from its flags to its outputs."""
