"""Writing a file whole or not at all."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from episim_jax.errors import InputError

PathLike = str | os.PathLike[str]


def check_destination(path: PathLike, extensions: Iterable[str]) -> str:
    """Refuse, before any work is done, a file that could not be written. Returns its extension."""
    path, allowed = Path(path), list(extensions)
    extension = path.suffix.lower().lstrip(".")
    if extension not in allowed:
        raise InputError(f"{path}: the name must end in one of .{', .'.join(allowed)}")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist")
    if path.is_dir():
        raise InputError(f"{path}: this is a folder")
    return extension


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and move it into place only if the block succeeds."""
    target = Path(path).resolve()
    draft = target.with_name(f".{secrets.token_hex(6)}{target.suffix}")
    try:
        yield draft
        draft.replace(target)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")
