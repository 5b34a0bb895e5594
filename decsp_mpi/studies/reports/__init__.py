"""The pages that present studies."""
