"""The paper's methods, in which a round is one compressed message to each neighbour."""
