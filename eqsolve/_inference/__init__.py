"""The sandwich and its corrections, score tests, the delta method and the bootstrap."""
