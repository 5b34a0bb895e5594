"""The errors that the package raises on purpose."""


class InputError(ValueError):
    """An option, a file or a problem that cannot be used. The message gives the cause and the remedy."""


class MessageError(ValueError):
    """A received message is too short, too long or corrupt."""
