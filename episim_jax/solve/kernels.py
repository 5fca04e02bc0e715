"""How kernels are compiled on each platform. Nothing here changes a result, only its speed."""

import functools
import inspect
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from episim_jax.model.model import Model
from episim_jax.model.values import is_traced

T = TypeVar("T")
# Inside a kernel: the number 1, known only at run time, if its loops are to be fused; otherwise None.
Fuse = jax.Array | None
_ONE = np.ones((), np.float32)
# Within one routine XLA vectorises a matrix product only up to these sides (its CanEmitTiledLlvmIrGemm).
_SHORT_SIDE, _LONG_SIDE = 32, 128


def platform() -> str:
    return jax.default_backend()


def can_fuse(model: Model) -> bool:
    """Whether `as_one_kernel` applies. A user's function may hold operations that it cannot take."""
    structure = model._structure
    suits = not structure.has_functions and structure.width <= _LONG_SIDE
    return suits and platform() == "cpu" and os.environ.get("EPISIM_FUSE") != "0"


def cpu_lanes(model: Model, wanted: int) -> int:
    """How many lanes to run side by side on a CPU, given the number that suits a small, fused model."""
    if can_fuse(model) and model._structure.width > _SHORT_SIDE:
        return _SHORT_SIDE
    if len(model._structure.labels) > 16:  # a block's stages should stay in the cache
        wanted = 64
    return wanted if can_fuse(model) else 4 * wanted  # each dispatch must be worth its cost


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

    The exception is `fuse`. The caller passes a bool, and the function receives a `Fuse`, which is None
    wherever XLA cannot honour the request.
    """

    is_hot = False

    def __init__(self, function: Callable[..., Any]) -> None:
        keywords = [p.name for p in inspect.signature(function).parameters.values() if p.kind is p.KEYWORD_ONLY]
        self.jit = functools.partial(jax.jit, function, static_argnames=set(keywords) - {"fuse"})
        self.unfused = {"fuse": None} if "fuse" in keywords else {}
        self.nested = self.jit()
        self.is_refused = False
        self.variants: dict[bool, Any] = {}

    def outermost(self, fuse: bool) -> Any:
        if fuse not in self.variants:
            self.variants.setdefault(fuse, self.jit(compiler_options=_compiler_options(self.is_hot, fuse)))
        return self.variants[fuse]

    def __call__(self, *args: Any, fuse: bool = False, **static: Any) -> Any:
        # JAX accepts compiler options only on the outermost jit. Inside one, even a constant is traced.
        if is_traced(args) or is_traced(jax.device_put(_ONE)):
            return self.nested(*args, **static, **self.unfused)
        if fuse and not self.is_refused:
            try:
                return self.outermost(True)(*args, **static, fuse=_ONE)
            except jax.errors.JaxRuntimeError:
                self.is_refused = True  # or every call would pay for the failed compilation
        return self.outermost(False)(*args, **static, **self.unfused)


class HotKernel(Kernel):
    """A `Kernel` compiled for the speed of its loops."""

    is_hot = True


def as_one_kernel(function: Callable[..., T], fuse: Fuse) -> Callable[..., T]:
    """Have XLA's CPU backend compile a function, loops and all, into a single native routine.

    By default each fused operation is dispatched on its own, which costs more than the arithmetic of a
    small model. XLA marks its own small loops with the attribute used here. The function must hold no sort,
    scatter or LAPACK call.

    XLA aborts the process on a routine with an argument that nothing in it reads. So an extra result reads
    them all, empty ones are not passed, and none is left as a constant that XLA could move inside.
    """
    if fuse is None:
        return function

    def opaque(x: jax.Array) -> jax.Array:
        return x * fuse.astype(x.dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x ^ (fuse - 1).astype(x.dtype)

    def fused(*args: Any) -> T:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        inputs = [jnp.asarray(x) for x in (*closed.consts, *jax.tree.leaves(args))]

        def routine(passed: dict[int, jax.Array]) -> Any:
            values = [passed[k] if x.size else jnp.zeros(x.shape, x.dtype) for k, x in enumerate(inputs)]
            count = len(closed.consts)
            witness = sum(x.ravel()[0].astype(jnp.float32) for x in passed.values())
            return jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, values[:count]))(*values[count:]), witness

        results = jax.jit(routine)({k: opaque(x) for k, x in enumerate(inputs) if x.size})
        results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
        return jax.tree.unflatten(jax.tree.structure(shapes), jax.lax.optimization_barrier(results)[0])

    return fused


def stored(tree: T, fuse: Fuse) -> T:
    """Make XLA compute these values once, rather than again inside each operation that reads them.

    Its CPU backend duplicates cheap arithmetic but never a division. So this divides by a 1 that is spelt in
    a way XLA does not see through. LLVM, which comes after, does, and removes the division.
    `optimization_barrier` has no such effect in JAX 0.10.
    """

    def divided(x: jax.Array) -> jax.Array:
        bits = jax.lax.bitcast_convert_type(x, np.dtype(f"uint{8 * x.dtype.itemsize}"))
        one = np.ones((), x.dtype).view(bits.dtype)
        return jax.lax.div(x, jax.lax.bitcast_convert_type((bits | one) & one, x.dtype))

    return tree if fuse is None else jax.tree.map(divided, tree)
