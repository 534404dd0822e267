"""Traces photons from small lamps, and builds the photon map."""
