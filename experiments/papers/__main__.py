"""Reproduce the five papers: python -m experiments.papers [FOLDER]"""

import sys

from experiments.papers import seiqr, sir_logistic, sir_newborn_vaccination, sir_vaccination, sirs_treatment
from experiments.papers.page import Page

for paper in (sir_vaccination, sir_newborn_vaccination, sirs_treatment, sir_logistic, seiqr):
    with Page(paper, sys.argv[1] if sys.argv[1:] else "out/papers") as page:
        paper.reproduce(page)
