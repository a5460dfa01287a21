"""Synthetic people and their EEG, for training, evaluation and the demo."""
