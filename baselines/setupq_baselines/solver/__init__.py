"""The exact solver. docs/solver.md gives the method; `search.py` is the place to start reading."""
