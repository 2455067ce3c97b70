"""Finding a good threshold rule by simulation."""
