"""RPSFTM and IPE, which take the experimental treatment to stretch every patient's time on it by one common factor."""
