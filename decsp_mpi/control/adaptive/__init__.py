"""The control of `--steps auto`, whose steps and metric follow the run."""
