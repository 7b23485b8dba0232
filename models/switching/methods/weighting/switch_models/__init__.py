"""The models for the switch: Cox's, which both scales share, and the logistic and clock-reset ones."""
