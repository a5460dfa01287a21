from typing import Annotated

import typer

from rtesi.cli import flags


def streams(
    wait: Annotated[
        float, typer.Option(metavar="S", callback=flags.positive, help="Seconds to search.")
    ] = 1.5,
) -> None:
    """List the LSL streams that this computer can see.

    \b
    Examples:
      rtesi streams
      rtesi streams --wait 5
    """
    from rtesi.acquire.discovery import visible_streams

    rows = [
        (
            info.name(),
            info.type(),
            str(info.channel_count()),
            f"{info.nominal_srate():g} Hz" if info.nominal_srate() else "irregular",
            info.hostname(),
            info.source_id(),
        )
        for info in visible_streams(wait)
    ]
    if not rows:
        print(
            "No LSL streams found. Start the amplifier's LSL app, or `rtesi replay FILE`. "
            "If it runs on another computer, let LSL through both firewalls."
        )
        return
    rows.insert(0, ("Name", "Type", "Channels", "Rate", "Computer", "Source id"))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
