"""Compiling and special functions."""
