"""Ray: connecting, a pool of gradient workers that survives losses, and plain tasks."""

from cluster.connection import Connection, connect
from cluster.errors import AddressError, ClusterError
from cluster.placement import WorkerRequest
from cluster.pool import GradientPool
from cluster.shards import Batch
from cluster.tasks import run_before_training, run_tasks

__all__ = [
    "AddressError",
    "Batch",
    "ClusterError",
    "Connection",
    "GradientPool",
    "WorkerRequest",
    "connect",
    "run_before_training",
    "run_tasks",
]
