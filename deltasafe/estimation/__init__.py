"""Suggestions for L, δ and the drift, from a scan or a log. None of them is a proof."""
