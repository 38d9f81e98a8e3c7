"""One class for each kind of effect that rows share."""
