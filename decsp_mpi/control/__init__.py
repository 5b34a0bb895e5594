"""What the nodes decide together between rounds. The loop sees only `run_control.Control`."""
