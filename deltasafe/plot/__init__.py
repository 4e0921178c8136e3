"""Pictures of a search. They need matplotlib, which the `plot` extra installs."""

from deltasafe.plot.picture import plot

__all__ = ["plot"]
