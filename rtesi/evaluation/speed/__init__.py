"""The parts of `rtesi bench`. See docs/performance.md for their methods."""
