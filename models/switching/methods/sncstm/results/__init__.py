"""The fitted SNCSTM, and what follows from it: curves, their tables, and sweeps over its assumptions."""
