"""The exceptions that dcopt raises on purpose."""


class InputError(ValueError):
    """A model, file or setting cannot be used. The message names the cause."""
