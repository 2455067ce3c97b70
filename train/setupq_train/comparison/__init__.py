"""Running a comparison, and its result."""
