"""How Given-Data estimates the conditional law of the output."""
