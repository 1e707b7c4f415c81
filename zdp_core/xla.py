"""Getting short compilations and fast code out of XLA."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

Result = TypeVar("Result")


def on_cpu() -> bool:
    """Whether this thread computes on the CPU, as it may on a machine with a GPU too."""
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


def once(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)`, with arguments and result each computed once and kept in memory.

    On a CPU, XLA fuses cheap arithmetic into every use of it, so a chain of small matrix
    products recomputes each entry for every entry of the next product. It does not fuse across a
    conditional, and the barrier hides that this one is always taken. JAX 0.10 ignores a barrier
    alone. On other devices a conditional would cost a trip to the host, so there is none.
    """
    if not on_cpu():
        return function(*arguments)
    traced = jax.jit(function)
    shapes = traced.eval_shape(*arguments)
    return jax.lax.cond(
        jax.lax.optimization_barrier(jnp.array(True)),
        traced,
        lambda *_: jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes),
        *arguments,
    )


@jax.custom_jvp
def sin_and_cos(angle: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For a Jacobian, XLA would otherwise work both out again for each of its columns."""
    return jnp.sin(angle), jnp.cos(angle)


@sin_and_cos.defjvp
def _differentiate(at: tuple[jax.Array], along: tuple[jax.Array]) -> tuple[Any, Any]:
    sin, cos = once(sin_and_cos, *at)
    return (sin, cos), (cos * along[0], -sin * along[0])


def compiler_options(runs_often: bool = False) -> dict[str, Any]:
    """For the outermost `jit`. On a CPU, level 1 compiles a third sooner and runs as fast.

    JAX 0.10's older code generator halves the time again, for somewhat slower code.
    """
    if not on_cpu():
        # Autotuning picks kernels by timing them, so two nodes could give different bits.
        return {"xla_gpu_autotune_level": 0}
    older = not runs_often and jax.__version_info__ < (0, 11)
    emitters = {"xla_cpu_use_fusion_emitters": False} if older else {}
    return {"xla_backend_optimization_level": 1, **emitters}


@functools.cache
def compiled(function: Callable[..., Any], *static: int) -> Callable[..., Any]:
    """`jax.jit` with `compiler_options`, made on first use so that no import starts a backend."""
    return jax.jit(function, static_argnums=static, compiler_options=compiler_options())
