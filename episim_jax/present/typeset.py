"""LaTeX as SVG outlines, since a browser's own MathML needs fonts that many machines lack.

Typesetting is slow pure Python, so it runs as this file in a process of its own, on another core. For that
reason it imports nothing from the package.
"""

import json
import subprocess
import sys

LONGEST = 6000  # characters


def typeset(formulas: list[str]) -> list[str | None]:
    """An SVG for each formula, or None for one that is too long or cannot be set."""
    try:
        command = [sys.executable, "-P", __file__]
        done = subprocess.run(command, input=json.dumps(formulas), capture_output=True, text=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return list(map(_svg, formulas))
    return json.loads(done.stdout)


def _svg(latex: str) -> str | None:
    import ziamath

    try:
        return ziamath.Latex(latex.replace("{aligned}", "{align*}"), size=17).svg() if len(latex) <= LONGEST else None
    except Exception:  # the page then shows the LaTeX itself
        return None


if __name__ == "__main__":
    json.dump(list(map(_svg, json.load(sys.stdin))), sys.stdout)
