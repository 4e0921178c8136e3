"""The strategy for several knobs."""
