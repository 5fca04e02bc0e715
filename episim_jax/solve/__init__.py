"""Integrators for ODEs, SDEs and jump processes."""
