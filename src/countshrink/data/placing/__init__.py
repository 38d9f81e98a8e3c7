"""Where and when each row is: its neighbours, its groups and its period."""
