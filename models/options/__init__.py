"""The options of an analysis: how each is declared, which were given, and their text as flags or in a plan."""
