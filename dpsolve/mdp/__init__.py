"""Explicit sparse MDPs: storage, validation, array forms and chain structure."""
