"""Ranks that fail, hang, stay away or die."""
