"""Showing texts that came from files."""


def printable(text: str) -> str:
    """So that it carries no escape sequence to a terminal, and no line break into a page."""
    return "".join(character if character.isprintable() else "?" for character in text)
