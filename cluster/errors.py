"""What can go wrong with a cluster."""


class ClusterError(Exception):
    """The cluster cannot do what was asked, and the message names the cause."""


class AddressError(ClusterError):
    """The address is not one that a trainer can join."""


def cause_of(error: BaseException) -> str:
    """One line for a Ray error, without the remote traceback that Ray wraps around it."""
    cause = getattr(error, "cause", None) or error
    lines = [line.strip() for line in str(cause).splitlines() if line.strip()]
    return f"{type(cause).__name__}: {' '.join(lines[:3])}" if lines else type(cause).__name__
