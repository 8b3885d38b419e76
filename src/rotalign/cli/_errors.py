"""Errors as the command line shows them."""


def one_line(error: BaseException) -> str:
    """Return an error's message without line breaks, or else its kind."""
    return " ".join(str(error).split()) or type(error).__name__
