"""The default strategy for one knob."""
