"""Structural claims, their verdicts, and the shapes of policies."""
