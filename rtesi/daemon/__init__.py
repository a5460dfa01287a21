"""The long-running process behind `rtesi run`."""
