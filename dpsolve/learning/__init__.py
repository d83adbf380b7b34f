"""Approximate dynamic programming for any model."""
