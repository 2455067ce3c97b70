"""Finding a rule's numbers by simulation. docs/internals/tuning.md describes the method."""
