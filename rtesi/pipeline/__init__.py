"""From an amplifier's values to results. The daemon and `localize` share all of it."""
