"""Adam on the flat weights, with a clipped gradient and a cosine learning rate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from pipeline.config.training import TrainConfig
from zdp_core import Weights


class LearnerState(NamedTuple):
    """All that the next step depends on. `weights` is flat, in ravel_pytree's order."""

    step: int
    weights: np.ndarray
    adam: optax.ScaleByAdamState


class Update(NamedTuple):
    gradient_norm: float
    learning_rate: float
    skipped: bool


def first_state(weights: Weights) -> LearnerState:
    flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(weights)], dtype=np.float32)
    count: Any = np.zeros((), np.int32)
    return LearnerState(
        0, flat, optax.ScaleByAdamState(count, np.zeros_like(flat), np.zeros_like(flat))
    )


def named(flat: np.ndarray, like: Weights) -> Weights:
    """The flat weights as a tree with the names and shapes of `like`."""
    leaves, structure = jax.tree.flatten(like)
    parts = np.split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1])
    return jax.tree.unflatten(
        structure, [p.reshape(a.shape) for p, a in zip(parts, leaves, strict=True)]
    )


def to_tree(state: LearnerState, like: Weights) -> dict[str, Any]:
    """The state as a checkpoint stores it."""
    count, mu, nu = map(np.asarray, state.adam)
    adam = {"count": count, "mu": named(mu, like), "nu": named(nu, like)}
    return {"weights": named(state.weights, like), "adam": adam}


def from_tree(step: int, tree: dict[str, Any]) -> LearnerState:
    adam = tree["adam"]
    weights, mu, nu = (first_state(t).weights for t in (tree["weights"], adam["mu"], adam["nu"]))
    return LearnerState(step, weights, optax.ScaleByAdamState(adam["count"], mu, nu))


def _schedule(config: TrainConfig) -> optax.Schedule:
    """One decay. Or else cycles, each of which starts at half the learning rate of the last."""
    first, last = config.learning_rate, config.final_learning_rate
    if not config.start_sha256:
        return optax.cosine_decay_schedule(first, config.decay_steps, last / first)
    length = config.cycle_steps
    decay = optax.cosine_decay_schedule(first - last, length)
    return lambda step: last + 0.5 ** (1 + step // length) * decay(step % length)


def make_update(
    config: TrainConfig,
) -> Callable[[LearnerState, np.ndarray, int], tuple[LearnerState, Update]]:
    """A function of the state, the gradient's sum and the number of samples in that sum."""
    clip = optax.clip_by_global_norm(config.clip_norm)
    adam, schedule = optax.scale_by_adam(b2=config.adam_beta2), _schedule(config)

    @jax.jit
    def compiled(state: LearnerState, gradient_sum: jax.Array, solved: int) -> Any:
        gradient = gradient_sum / solved
        # Adam's first steps move every weight by the whole rate, which can kill many ReLUs.
        # Optax's ramp rounds differently, so a stored run would not resume to the same bits.
        warmed = jnp.minimum((state.step + 1) / max(config.warmup_steps, 1), 1)
        norm, rate = jnp.linalg.norm(gradient), warmed * schedule(state.step)
        direction, moments = adam.update(clip.update(gradient, optax.EmptyState())[0], state.adam)
        return state.weights - rate * direction, moments, jnp.stack([norm, rate])

    def update(
        state: LearnerState, gradient_sum: np.ndarray, solved: int
    ) -> tuple[LearnerState, Update]:
        weights, moments, figures = compiled(state, gradient_sum, solved)
        norm, rate = np.asarray(figures).tolist()
        # The norm is finite only if every entry is, and Adam's step is then bounded.
        if not np.isfinite(norm):
            return state._replace(step=state.step + 1), Update(norm, rate, skipped=True)
        return LearnerState(state.step + 1, np.asarray(weights), moments), Update(norm, rate, False)

    return update
