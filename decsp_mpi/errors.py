"""The errors that the package raises on purpose."""


class InputError(ValueError):
    """An option, a file or a problem that cannot be used. The message gives the cause and the remedy."""


class MessageError(ValueError):
    """A received message is too short, too long or corrupt."""


def described(error: BaseException) -> str:
    """An exception of the user's code in one line, as in "KeyError: 'w' (net.py, line 12)"."""
    import traceback

    if isinstance(error, SyntaxError):
        return f"{type(error).__name__}: {error}"
    frames = traceback.extract_tb(error.__traceback__)
    place = f" ({frames[-1].filename.rpartition('/')[2]}, line {frames[-1].lineno})" if frames else ""
    return traceback.format_exception_only(error)[0].strip() + place
