"""Anatomy, electrodes and lead fields."""
