"""Chooses the points at which the residual is minimised."""
