"""Getting EEG in: LSL streams and recordings."""
