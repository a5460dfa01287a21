"""Limits on a Localizer's timing, apart from it so that a command can check them at once."""

from rtesi.errors import RtesiError


def check_timing(hop: float, window: float) -> None:
    if not 0 < hop <= 10:
        raise RtesiError(f"The hop is {hop:g} s. Give it in seconds, above 0 and up to 10.")
    if not 0.01 <= window <= 30:
        raise RtesiError(f"The window is {window:g} s. Give it in seconds, from 0.01 to 30.")
