"""What every method is written with: the patients analysed, Method, Result, adjusted follow-up and the bootstrap."""
