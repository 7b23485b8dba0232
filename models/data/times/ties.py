"""Tie the times that differ only by floating-point noise, as 0.1 + 0.2 and 0.3 do."""
