"""The dynamics, their random streams and state, and the layout of observations and actions."""
