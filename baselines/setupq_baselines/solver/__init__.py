"""The exact solver. docs/ground-truth.md gives the method; `search.py` is the place to start reading."""
