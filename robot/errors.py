"""Errors that a person can act on, each with the exit code that the commands give for it."""


class ZdpError(Exception):
    """Something failed, and the message names the cause. Commands print it with no traceback."""

    exit_code = 1


class BadInputError(ZdpError):
    """A flag, config, file or path that cannot be used as given."""

    exit_code = 2


class RefusedError(ZdpError):
    """A gate or a verification said no, and nothing was changed."""

    exit_code = 3
