"""R0, equilibria, continuation, stability, sensitivity and formulas."""
