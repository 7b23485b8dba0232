"""Drawing the figures. Each function takes figures that are computed already."""
