"""Criteria, algorithms and error bounds, over the Bellman operator interface."""
