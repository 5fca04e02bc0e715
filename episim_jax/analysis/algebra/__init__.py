"""Exact algebra with SymPy. Importing this is slow, so the rest of the package does it only on demand."""
