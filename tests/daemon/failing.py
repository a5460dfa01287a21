"""`rtesi`, with a compute thread that fails as FAILURE says."""

import os
import threading

from rtesi.cli import main
from rtesi.daemon import status
from rtesi.pipeline.chain import Chain


def feed(self, values):
    if os.environ["FAILURE"] == "hang":
        threading.Event().wait()
    raise MemoryError


if __name__ == "__main__":
    Chain.feed, status.HUNG_AFTER = feed, 4
    main()
