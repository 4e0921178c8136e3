"""The run file and its audit."""
