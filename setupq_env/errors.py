"""The errors that bad input raises. The command shows any `SetupqError` as one message and exits with 2."""


class SetupqError(ValueError):
    """Input that setupq cannot use. The message names the cause and the remedy."""


class ProblemError(SetupqError):
    """A problem, or the file that holds it, is not valid."""
