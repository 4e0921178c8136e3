"""Where the rig is, the way that it came, and the way to go from there."""
