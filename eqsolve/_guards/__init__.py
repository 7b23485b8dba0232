"""Slips that give a plausible wrong number: suspected by reading an equation, and confirmed by running it."""
