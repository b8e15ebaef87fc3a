"""The one error and the one warning that users are meant to catch."""

import os
import re
import warnings
from importlib import import_module
from typing import Any

_SECRET_VARIABLES = re.compile(r"(AWS|GOOGLE)_.*(KEY|KEY_ID|TOKEN|SECRET)")
_PASSWORD_IN_ADDRESS = re.compile(r"(\b[a-z]\w*://)(?:[^\s/:@]+:[^\s@]*|[^\s/@]+)@", re.I)


def without_secrets(text: str) -> str:
    """Return text in which cloud credentials and the passwords of addresses are blanked."""
    for name, value in os.environ.items():
        # Shorter values are placeholders such as "test", and would blank parts of paths.
        if _SECRET_VARIABLES.fullmatch(name) and len(value) >= 12:
            text = text.replace(value, "***")
    return _PASSWORD_IN_ADDRESS.sub(r"\1***@", text)


class InputError(ValueError):
    """The data, the settings or the destination cannot be used. The message says why."""

    def __init__(self, message: str) -> None:
        super().__init__(without_secrets(message))


class DataWarning(UserWarning):
    """Part of the data was left out, or part of the result is NaN. The message says which."""


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module} ({error}). Install it: pip install 'ifdg-gpu[{extra}]'"
        ) from error
