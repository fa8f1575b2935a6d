"""Cost-effectiveness, budget impact and the value of information."""
