"""Finding LSL streams."""

import pylsl

from rtesi.errors import RtesiError, listing

SEARCH_TIME = 1.0  # a shorter search can miss a second stream, and so hide an ambiguity


def visible_streams(seconds: float = SEARCH_TIME) -> list[pylsl.StreamInfo]:
    return sorted(pylsl.resolve_streams(seconds), key=lambda info: (info.name(), info.hostname()))


def choose_stream(streams: list[pylsl.StreamInfo], wanted: str | None) -> pylsl.StreamInfo | None:
    """The stream with this name or source id; with neither, the one stream of type EEG."""
    if wanted is None:
        matches = [info for info in streams if info.type().casefold() == "eeg"]
    else:
        matches = [info for info in streams if wanted in (info.name(), info.source_id())]
    if len(matches) > 1:
        kind = "of type EEG" if wanted is None else f'called "{wanted}"'
        raise RtesiError(
            f"There are {len(matches)} streams {kind}: {listing([_label(m) for m in matches])}. "
            "Choose one by name or source id with --stream, or stop the others."
        )
    return matches[0] if matches else None


def waiting_message(streams: list[pylsl.StreamInfo], wanted: str | None) -> str:
    target = "an LSL stream of type EEG" if wanted is None else f'the LSL stream "{wanted}"'
    if not streams:
        return f"Waiting for {target}. Start the amplifier's LSL app, or `rtesi replay FILE`."
    names = listing([f'"{info.name()}"' for info in streams])
    return f"Waiting for {target}. Start it, or choose with --stream from those visible: {names}."


def _label(info: pylsl.StreamInfo) -> str:
    source = f' (source id "{info.source_id()}")' if info.source_id() else ""
    return f'"{info.name()}" on {info.hostname()}{source}'
