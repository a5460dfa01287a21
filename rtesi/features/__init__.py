"""Band power, phase and connectivity of cortical areas, triggers on them, and averages."""
