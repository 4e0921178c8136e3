"""The state of a search, and each call as a step from one state to the next."""
