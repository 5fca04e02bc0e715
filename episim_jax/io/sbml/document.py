"""Opening an SBML document, and refusing by name whatever could not be simulated as written."""

import re
from typing import Any
from xml.parsers import expat

import libsbml as sb

from episim_jax.errors import InputError, warn
from episim_jax.io.sbml import unsupported

MAX_DEPTH = 250


def open_document(text: str) -> Any:
    # The text is decoded already, so whatever encoding it declares no longer holds.
    text = '<?xml version="1.0" encoding="UTF-8"?>' + re.sub(r"^\s*<\?xml.*?\?>", "", text, count=1, flags=re.DOTALL)
    _screen(text)
    document = sb.readSBMLFromString(text)
    if document.getLevel() == 1:
        raise unsupported("SBML Level 1")
    for k in range(document.getNumPlugins() if document.getLevel() == 3 else 0):
        plugin = document.getPlugin(k)
        if plugin.getPackageName() not in ("layout", "render", "groups", "l3v2extendedmath"):
            raise unsupported(f"the package '{plugin.getPackageName()}'")
    for k in range(document.getNumUnknownPackages()):
        if document.getPackageRequired(document.getUnknownPackageURI(k)):
            raise unsupported(f"the required package '{document.getUnknownPackagePrefix(k)}'")
    for error in map(document.getError, range(document.getNumErrors())):
        # Faults in notes, annotations and SBO terms change no number, and published files have them.
        if error.getSeverity() >= sb.LIBSBML_SEV_ERROR and not re.search(
            "(?i)notes|annotation|xhtml|sbo|metaid", error.getShortMessage()
        ):
            raise InputError(f"not valid SBML, at line {error.getLine()}: {' '.join(error.getMessage().split())[:400]}")
    if document.getModel() is None:
        raise InputError("the document holds no SBML model")
    _refuse_features(document.getModel())
    return document


def _screen(text: str) -> None:
    """Before libsbml sees it: well formed, no entities to fetch or expand, and too shallow to overflow a stack."""
    parser, depth = expat.ParserCreate(), 0

    def refuse_doctype(*_: Any) -> None:
        raise InputError("the file has a DOCTYPE, which SBML never needs; entities are not read")

    def descend(step: int) -> None:
        nonlocal depth
        depth += step
        if depth > MAX_DEPTH:
            raise InputError(f"elements are nested more than {MAX_DEPTH} deep")

    parser.StartDoctypeDeclHandler = refuse_doctype
    parser.StartElementHandler, parser.EndElementHandler = (lambda *_: descend(1)), (lambda *_: descend(-1))
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(f"not valid XML: {error}") from None


def _refuse_features(model: Any) -> None:
    if any(rule.isAlgebraic() for rule in model.getListOfRules()):
        raise unsupported("an algebraic rule")
    if model.isSetConversionFactor() or any(species.isSetConversionFactor() for species in model.getListOfSpecies()):
        raise unsupported("a conversion factor")
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise unsupported(f"the fast reaction '{reaction.getId()}'")
        if not reaction.isSetKineticLaw():
            raise unsupported(f"the reaction '{reaction.getId()}', without a kinetic law,")
    if model.getNumConstraints():
        warn("the SBML file's constraints are not checked during a simulation")
