"""The [train] and [cluster] tables."""

from typing import Self

from pydantic import Field, model_validator

from pipeline.config.tables import Section

_MOST_SHARDS = 65_536


class TrainConfig(Section):
    """The learner: Algorithm 1 with Adam."""

    steps: int = Field(2000, ge=0, le=1_000_000)
    """Gradient steps. A finished run may be given more."""
    batch_size: int = Field(128, ge=1, le=4_194_304)
    """States sampled in each step."""
    shard_size: int = Field(64, ge=1, le=65_536)
    """States that a worker solves at once; sets its memory."""
    seed: int = Field(0, ge=0, lt=2**31)
    """Seeds the first weights and every sample."""
    checkpoint_every: int = Field(250, ge=1)
    """Steps between checkpoints. Each also runs the policy in closed loop."""
    learning_rate: float = Field(5e-3, gt=0, le=1)
    """Adam's learning rate at its peak."""
    final_learning_rate: float = Field(1e-5, ge=0, le=1)
    """The learning rate from `decay_steps` on."""
    decay_steps: int = Field(2000, ge=1, le=1_000_000)
    """Steps of cosine decay from the first learning rate to the final one."""
    warmup_steps: int = Field(0, ge=0, le=1_000_000)
    """Steps over which the learning rate rises from 0."""
    adam_beta2: float = Field(0.999, ge=0, lt=1)
    """Adam's decay rate for its mean of squared gradients."""
    clip_norm: float = Field(1.0, gt=0, le=1e30)
    """A longer mean gradient is scaled down to this length."""
    price_error: bool = True
    """Weight the invariance error by its LQR cost, in the loss and in its gate."""
    pretrain_steps: int = Field(500, ge=0, le=1_000_000)
    """Steps of supervised fitting to `initial_policy`, before training."""
    start_sha256: str = Field("", pattern="^([0-9a-f]{64})?$")
    """The policy that the run starts from. `zdp train --from` sets it."""
    cycle_steps: int = Field(200, ge=1, le=1_000_000)
    """With `--from`: steps in each cycle of the learning rate."""
    min_gain: float = Field(0.15, gt=0, lt=1)
    """With `--from`: stop once a cycle lowers the held-out loss by less than this fraction."""
    max_unsolved_share: float = Field(0.25, ge=0, le=1)
    """Training stops if iLQR fails on a larger fraction of 20 steps' samples."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.batch_size > _MOST_SHARDS * self.shard_size:
            raise ValueError(
                f"batch_size {self.batch_size} makes more than {_MOST_SHARDS} shards of "
                f"shard_size {self.shard_size}"
            )
        if self.final_learning_rate > self.learning_rate:
            raise ValueError(
                f"final_learning_rate {self.final_learning_rate:g} is above "
                f"learning_rate {self.learning_rate:g}"
            )
        return self


class ClusterConfig(Section):
    """The Ray workers. Every key may change when a run is resumed."""

    workers: int = Field(0, ge=0, le=4096)
    """Workers in all. 0: just `gpu_workers` if set, else as many as fit."""
    cpus_per_worker: float = Field(1.0, ge=0.01, le=1024)
    """CPUs reserved for each worker, and its XLA threads."""
    gpu_workers: int = Field(0, ge=0, le=4096)
    """How many of the workers use a GPU."""
    gpus_per_worker: float = Field(1.0, ge=0.01, le=1)
    """The fraction of one GPU that each GPU worker reserves."""
    start_timeout_s: float = Field(600.0, gt=0)
    """The run ends after this long with no worker ready."""
    hang_timeout_s: float = Field(15.0, gt=0)
    """A worker is replaced if it takes this much more than 10 times its usual time."""
    team_size: int = Field(16, ge=2, le=4096)
    """With more workers, gradients are first summed in groups of this size."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if 0 < self.workers < self.gpu_workers:
            raise ValueError(
                f"gpu_workers is {self.gpu_workers}, but workers, which counts them too, "
                f"is {self.workers}"
            )
        return self
