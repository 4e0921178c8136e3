"""The figures in the manual: problems, baselines and the runs that measure them."""
