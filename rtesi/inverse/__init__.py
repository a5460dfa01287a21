"""From preprocessed EEG to cortical currents."""
