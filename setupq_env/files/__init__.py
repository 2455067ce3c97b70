"""Readers for problem files and files of service times. `reading` is the way in."""
