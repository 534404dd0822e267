"""The caustics of small lamps: the photon tracer, the density estimate and the photon map."""
