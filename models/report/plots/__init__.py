"""The plots, which draw what has been computed and fit nothing. figures.py says which of them the report has."""
