"""One file for each method, the driver that runs them, and the automatic choice."""
