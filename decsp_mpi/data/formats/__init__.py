"""One reader a format, and what the readers of text share."""
