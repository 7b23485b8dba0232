"""The readers: one for each format of file, and `any_format.py`, which chooses among them."""
