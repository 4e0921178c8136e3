"""What follows from the readings and the assumptions: which settings are safe, and whether the two agree."""
