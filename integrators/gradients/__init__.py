"""Derivatives of a picture: what can be differentiated, and the adjoint paths."""
