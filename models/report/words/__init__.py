"""The sentences and the cells of tables that the writers share. Nothing here knows a format.

Each `_section` file words one section of the outputs. The others serve them all: the rounding of figures, the terms for
a trial's times and arms, and the warnings in order of their weight.
"""
