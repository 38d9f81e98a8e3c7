"""What to expect of counts over time: the usual level for alerts, and memory for forecasts."""
