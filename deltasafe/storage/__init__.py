"""Files: the run file and CSV tables."""
