"""Causal signal processing that gives the same result however a stream is cut into chunks."""
