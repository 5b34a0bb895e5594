"""Going on with the survivors when ranks die."""
