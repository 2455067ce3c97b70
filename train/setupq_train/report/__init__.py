"""A comparison for people: in the terminal, and as one HTML page with CSV and JSON beside it."""
