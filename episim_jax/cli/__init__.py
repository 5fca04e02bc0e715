"""The `episim` command: arguments in, one library call, result out."""

import gc
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import jax
import platformdirs

from episim_jax.cli import analyses, batches, files
from episim_jax.cli.shared import app
from episim_jax.errors import EpisimError, EpisimWarning, InputError

__all__ = ["analyses", "batches", "files", "main"]  # importing the modules registers their commands


def main(arguments: list[str] | None = None) -> None:
    # Tracing makes millions of small objects that stay alive, and the collector would keep revisiting them.
    gc.freeze()
    gc.set_threshold(200_000, 20, 50)
    _use_compilation_cache()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", EpisimWarning)
            warnings.showwarning = _show_warning
            app(arguments, prog_name="episim")
    except EpisimError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _use_compilation_cache() -> None:
    """Keep compiled kernels between runs. EPISIM_CACHE_DIR moves the cache, or turns it off if it is empty."""
    folder = os.environ.get("EPISIM_CACHE_DIR", platformdirs.user_cache_dir("episim_jax"))
    if not folder or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
