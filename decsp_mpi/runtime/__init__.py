"""The one loop, and what surrounds it: set-up, monitoring, stopping, checkpoints and the result."""
