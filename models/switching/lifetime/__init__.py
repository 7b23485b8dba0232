"""Methods that stretch or shrink each patient's lifetime."""
