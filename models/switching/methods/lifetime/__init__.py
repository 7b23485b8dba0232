"""Methods that stretch or shrink each patient's lifetime: RPSFTM, IPE and two-stage estimation."""
