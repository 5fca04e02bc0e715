"""How kernels are compiled on each platform. Nothing here changes a result, only its speed."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from episim_jax.model.model import Model
from episim_jax.model.values import is_traced

T = TypeVar("T")
_PROBE = np.zeros((), np.float32)


def platform() -> str:
    return jax.default_backend()


@functools.cache
def _compiler_options(is_hot: bool, fuse: bool) -> dict[str, Any]:
    if platform() != "cpu":
        return {}
    # XLA otherwise keeps to 256-bit vectors. Its older emitters, where they remain, compile in half the time.
    wanted: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512} if is_hot else {"xla_cpu_use_fusion_emitters": False}
    if fuse:  # a single routine can call neither library fusions nor a thread pool
        wanted |= {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_multi_thread_eigen": False}
    return {option: value for option, value in wanted.items() if _is_known(option, value)}


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


class Kernel:
    """A function under `jax.jit`, compiled for a short wait. Its keyword-only arguments are static.

    One of them may be `fuse`, which the function hands to `as_one_kernel`. It is turned off where XLA
    cannot honour it.
    """

    is_hot = False

    def __init__(self, function: Callable[..., Any]) -> None:
        parameters = inspect.signature(function).parameters.values()
        self.function, self.static = function, [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
        self.nested = jax.jit(function, static_argnames=self.static)
        self.variants: dict[bool, Any] = {}

    def outermost(self, fuse: bool) -> Any:
        if fuse not in self.variants:
            options = _compiler_options(self.is_hot, fuse)
            self.variants.setdefault(fuse, jax.jit(self.function, static_argnames=self.static, compiler_options=options))
        return self.variants[fuse]

    def __call__(self, *args: Any, **static: Any) -> Any:
        unfused = static | {"fuse": False} if "fuse" in self.static else static
        # JAX accepts compiler options only on the outermost jit. Inside one, even a constant is traced.
        if is_traced(args) or is_traced(jax.device_put(_PROBE)):
            return self.nested(*args, **unfused)
        if static.get("fuse"):
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                return self.outermost(True)(*args, **static)
        return self.outermost(False)(*args, **unfused)


class HotKernel(Kernel):
    """A `Kernel` compiled for the speed of its loops."""

    is_hot = True


def can_fuse(model: Model) -> bool:
    """Whether `as_one_kernel` applies. A user's function may hold operations that it cannot take."""
    return platform() == "cpu" and not model._structure.has_functions


def as_one_kernel(function: Callable[..., T], fuse: bool) -> Callable[..., T]:
    """Have XLA's CPU backend compile a function, loops and all, into a single native routine.

    By default each fused operation is dispatched on its own, which costs more than the arithmetic of a
    small model. XLA marks its own small loops with this attribute. The function must hold no sort,
    scatter or LAPACK call.
    """
    if not fuse:
        return function
    return lambda *args: set_xla_metadata(
        jax.jit(function)(*args), xla_cpu_small_call="true", inlineable="false"
    )


def stored(tree: T, one: jax.Array | None) -> T:
    """Make XLA compute these values once, rather than again inside each operation that reads them.

    Its CPU backend duplicates cheap arithmetic but never a division, so this divides by a 1 that is known
    only at run time, which is exact. `optimization_barrier` has no such effect in JAX 0.10.
    """
    return tree if one is None else jax.tree.map(lambda value: value / one, tree)
