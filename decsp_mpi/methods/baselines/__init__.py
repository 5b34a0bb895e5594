"""Published methods that send whole vectors, to compare with. docs/baselines.md describes them."""
