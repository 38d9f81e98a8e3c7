"""What the results mean, in words that the terminal, the report and the workbook share."""
