"""Sweeps, ensembles and global sensitivity, on one chunk runner."""
