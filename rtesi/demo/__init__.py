"""The whole system on one computer, with no hardware."""
