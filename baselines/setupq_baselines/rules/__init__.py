"""Policies that are given by a rule."""
