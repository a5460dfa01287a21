"""Occipital alpha neurofeedback in the terminal.

rtesi run --config examples/alpha_feedback.toml
python examples/alpha_feedback.py [ADDRESS]
"""

import sys
from contextlib import suppress

from rtesi.client import Client

address = sys.argv[1] if len(sys.argv) > 1 else "7420"
with Client("features", address=address) as client, suppress(KeyboardInterrupt):
    while True:
        try:
            message = client.latest(timeout=1)  # feedback wants the newest value, not every one
        except TimeoutError:
            line = "no signal"
        else:
            alpha = message.values["alpha"]
            line = " ".join(message.flags) or f"{alpha:3.0f}% {'#' * round(alpha / 2)}"
        print(f"{line:60}", end="\r", flush=True)
