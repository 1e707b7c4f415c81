"""What can go wrong with a cluster."""


class ClusterError(Exception):
    """The cluster cannot do what was asked. The message names the cause."""


class AddressError(ClusterError):
    """The Ray address is malformed, or differs from the one that this process has joined."""


class NoWorkerLeftError(ClusterError):
    """A dispatcher has given up on its last worker."""

    def __init__(self, loss: str, advice: str) -> None:
        super().__init__(loss, advice)  # all arguments, so that it can be pickled
        self.loss, self.advice = loss, advice

    def __str__(self) -> str:
        return f"{self.loss}, and no worker is left. {self.advice}"


class GpuError(Exception):
    """A worker's GPU is missing or has failed. Another worker may do better."""

    def __init__(self, message: str, node_id: str) -> None:
        super().__init__(message, node_id)
        self.message, self.node_id = message, node_id


def cause_of(error: BaseException) -> str:
    """One line for a Ray error, without the remote traceback that Ray wraps around it."""
    cause = getattr(error, "cause", None) or error
    lines = [line.strip() for line in str(cause).splitlines() if line.strip()]
    return f"{type(cause).__name__}: {' '.join(lines[:3])}" if lines else type(cause).__name__
