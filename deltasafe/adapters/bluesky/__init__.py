"""Bluesky plans that run a search."""

from deltasafe.adapters.bluesky.plans import safe_tune

__all__ = ["safe_tune"]
