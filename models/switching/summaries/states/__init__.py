"""The lifetime model: time alive, free of progression and progressed, from the tails of two endpoints."""
