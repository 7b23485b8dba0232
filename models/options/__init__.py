"""The options of an analysis: how each is declared, which were given, and their text as flags or in a plan.

An option has a *keyword* in Python, and the same with hyphens as its *key* in a plan and as its flag. A *plain* value
is one that a flag or a key can give: text, a number, a path, or a list or table of those.
"""
