"""Checks of a fit: convergence, cross-validation, predictive checks and sensitivity."""
