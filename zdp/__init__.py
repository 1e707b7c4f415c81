"""Train a Zero Dynamics Policy, and get it safely onto a legged robot.

    import zdp
    run = zdp.train("cartpole", run_dir="runs/a", promote=False)
    psi = zdp.load_policy(run)

Each name is imported on first use, so `import zdp` loads neither JAX nor Ray.
"""

import typing as _typing

import lazy_imports as _lazy

from zdp import _hidden

_hidden.check_nothing_is_hidden()

if _typing.TYPE_CHECKING:
    from zdp._names import *  # noqa: F403
    from zdp._names import __version__ as __version__
else:
    _IMPORTS = _lazy.module_source("zdp._names", None)
    __all__ = sorted([*_lazy.LazyModule(_IMPORTS, name=__name__).__all__, "__version__"])

    def __getattr__(name: str) -> _typing.Any:
        if name not in __all__:
            raise AttributeError(f"module 'zdp' has no attribute {name!r}")
        _hidden.check_nothing_is_hidden()  # a notebook may have changed its folder since
        # A new one each time, since a LazyModule raises if two threads ask it for a name at once.
        return getattr(_lazy.LazyModule(_IMPORTS, name=__name__), name)

    def __dir__() -> list[str]:
        return list(__all__)
