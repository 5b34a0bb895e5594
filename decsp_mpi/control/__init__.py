"""What the nodes decide together between rounds. `parts.Control` is all that the loop sees of it."""
