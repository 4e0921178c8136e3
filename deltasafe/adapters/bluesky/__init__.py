"""Bluesky plans that run a search."""

from deltasafe.adapters.bluesky.plans import park, safe_tune

__all__ = ["park", "safe_tune"]
