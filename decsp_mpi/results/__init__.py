"""The result, its file, checkpoints and prediction."""
