from pathlib import Path
from typing import Annotated

import typer


def keygen(
    name: Annotated[
        Path, typer.Argument(metavar="NAME", help="Writes NAME.key and NAME.key_secret.")
    ],
) -> None:
    """Make a pair of keys, for a daemon or a client on the network.

    \b
    Examples:
      rtesi keygen booth1
      rtesi keygen keys/laptop
    """
    from rtesi.keys import make_keys

    public, secret = make_keys(name)
    print(f"Wrote {public}, to give to the other side.\nWrote {secret}, to keep to yourself.")
