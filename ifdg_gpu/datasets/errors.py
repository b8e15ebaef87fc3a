"""The one error and the one warning that users are meant to catch."""

import warnings


class InputError(ValueError):
    """The data, the settings or the destination cannot be used. The message says why."""


class DataWarning(UserWarning):
    """Part of the data was left out, or part of the result is NaN. The message says which."""


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)
