"""The population behind the baseline and the default list, whatever the fit's prior.

docs/calibration.md has the method.
"""
