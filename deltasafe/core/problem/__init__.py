"""What the user states and measures: knobs, signals and what is asserted of them, readings and their times."""
