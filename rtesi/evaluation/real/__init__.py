"""Known sources, real noise, and a head that the solver does not know. See docs/evaluation.md."""
