"""The control of `plain`, `theory` and `paper`. Released runs fix its arithmetic to the last bit."""
