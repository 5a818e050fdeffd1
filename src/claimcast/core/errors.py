"""The package's exceptions and its warning."""

from claimcast.core.messages import Message, Text


class ClaimcastError(Exception):
    """The base of every error that the package raises on purpose.

    Example:
        >>> try:
        ...     cc.read_triangles("no such file.csv")
        ... except cc.ClaimcastError as error:
        ...     print(error)
    """

    def __init__(self, message: Text) -> None:
        self.message = Message(message)
        super().__init__(str(self.message))


class InputError(ClaimcastError, ValueError):
    """A file, a table or an option is wrong or ambiguous.

    Example:
        >>> cc.Normal(0, -1)
        Traceback (most recent call last):
        claimcast.core.errors.InputError: The normal prior's sd is -1...
    """


class FitError(ClaimcastError):
    """The data are valid, but this model gives no answer for them.

    Example:
        >>> nothing_paid = cc.Triangle.from_array([[0, 0], [0, None]], cumulative=True)
        >>> cc.Runoff().fit(nothing_paid)
        Traceback (most recent call last):
        claimcast.core.errors.FitError: No payment is above zero...
    """


class EngineError(ClaimcastError):
    """A Stan engine or an optional package is missing, or failed.

    Example:
        >>> try:
        ...     panel = cc.read_schedule_p()
        ... except cc.EngineError as error:
        ...     print(error)  # it names the package to install
    """


class ClaimcastWarning(UserWarning):
    """A result was produced, but it has a finding that may affect it.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", cc.ClaimcastWarning)  # stops a script at any such warning
    """
