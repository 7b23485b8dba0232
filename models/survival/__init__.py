"""Risk sets, and the survival models that can be used on their own."""
