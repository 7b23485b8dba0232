"""The structural nested cumulative survival time model: the doubly robust estimator and the recursion."""
