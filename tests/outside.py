"""Other people's files, which are not part of the repository. Tests that read them skip where they are absent."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDER = Path(os.environ.get("EPISIM_TEST_FILES", ROOT.parent / "shared"))


def outside(pattern):
    found = sorted(FOLDER.glob(pattern))
    if not found:
        pytest.skip(f"{pattern} is not in EPISIM_TEST_FILES")
    return found[0]
