"""Inference with no broker: replays, exports and trials, and `fit` and `run` for scripts."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nextshot.daemon.offline.fitting import Result, fit, load, save

__all__ = ["Result", "fit", "load", "save"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that an export does not wait for scipy.
    if name in __all__:
        from nextshot.daemon.offline import fitting

        return getattr(fitting, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
