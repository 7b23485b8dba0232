"""A user's own adjustment: a function from a trial to rows of follow-up, with a bootstrap of the whole of it."""
