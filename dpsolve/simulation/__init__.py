"""Policies, the simulator and confidence intervals."""
