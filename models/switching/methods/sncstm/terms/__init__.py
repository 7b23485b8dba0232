"""The data of the equation, and its factors: the effect, the weights that remove it, dropout and the hazard."""
