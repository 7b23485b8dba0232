"""The guards, which look for slips in a user's function that give a plausible wrong number.

They work in two stages. `suspects.py` reads the function's traced steps once, and lists whatever might be a slip. Each
kind of slip then has a file that confirms a suspect by running the function. `guards.py` runs both stages.
"""
