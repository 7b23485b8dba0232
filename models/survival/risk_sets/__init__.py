"""Risk sets inside an equation, and the laying out of follow-up in the shapes that compiled code wants."""
