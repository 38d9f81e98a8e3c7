"""NUTS, and the forms of the model that suit it."""
