import logging
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from rtesi import wire

log = logging.getLogger(__name__)


def view(
    address: Annotated[
        str, typer.Option(metavar="ADDR", help="Where the daemon publishes.")
    ] = wire.DATA_ADDRESS,
    control: Annotated[
        str, typer.Option(metavar="ADDR", help="Where it answers requests.")
    ] = wire.CONTROL_ADDRESS,
    port: Annotated[
        int | None,
        typer.Option(metavar="N", min=0, max=65_535, help="Of the pages. Default: 7422, if free."),
    ] = None,
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Only serve the pages.")] = False,
    key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="This client's .key_secret file.")
    ] = None,
    server_key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The daemon's .key file.")
    ] = None,
    until_eof: Annotated[bool, typer.Option("--until-eof", hidden=True)] = False,
) -> None:
    """Show a running daemon in the browser, with a page for the participant.

    \b
    Examples:
      rtesi view
      rtesi view --address booth1:7420 --control booth1:7421 --key me.key_secret --server-key b.key
    """
    stopping = threading.Event()

    def stop_at_eof() -> None:
        os.read(sys.stdin.fileno(), 1)
        stopping.set()

    with suppress(KeyboardInterrupt):
        from rtesi.client import Client
        from rtesi.viewer.feed import TOPICS, Feed
        from rtesi.viewer.launch import open_browser
        from rtesi.viewer.server import open_server

        with (
            Client(
                *TOPICS, address=address, control=control, key=key, server_key=server_key
            ) as client,
            open_server(feed := Feed(client), client.request, port) as server,
        ):
            console = f"{server.url}#token={server.token}"
            jobs: list[Callable[[], None]] = [server.serve_forever, *[stop_at_eof] * until_eof]
            jobs += [] if no_browser else [lambda: open_browser(console)]
            for job in jobs:
                threading.Thread(target=job, daemon=True).start()
            log.info(
                "The display is at %s, the participant's at %sparticipant", server.url, server.url
            )
            log.info("To control the daemon from the display, open %s", console)
            try:
                feed.follow(stopping)
            finally:
                server.shutdown()
