"""From the shapes in which people hold counts to a row for each unit and period."""
