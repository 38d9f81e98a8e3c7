"""Compiling, threads and special functions."""
