"""Methods that censor at the switch and reweight."""
