"""Telling cortex from eyes, muscles and failing electrodes."""
