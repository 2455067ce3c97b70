"""The problem: its checks, distributions, scales and examples. Nothing here simulates or reads a user's file."""
