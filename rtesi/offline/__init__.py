"""Recordings through the live pipeline, into files."""
