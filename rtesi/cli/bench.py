import os
import platform
from typing import Annotated

import typer

from rtesi.cli import flags
from rtesi.cli.terminal import progress_bar
from rtesi.options import Options


def bench(
    duration: Annotated[
        float,
        typer.Option(
            metavar="S", callback=flags.positive, help="Seconds to time; over 30 spans calibration."
        ),
    ] = 35.0,
    model: flags.Model = Options.model,
) -> None:
    """Time the daemon beside a bare LSL-to-ZeroMQ relay.

    \b
    Examples:
      rtesi bench
      rtesi bench --model sloreta --duration 10
    """
    import numpy as np

    from rtesi.evaluation.latency import HOP, SFREQ, TOPICS, measure

    with progress_bar("Timing") as advance:
        timings = measure(model, duration, advance)

    relay = timings.latencies["relay"]
    print(f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores; model {model}")
    print(f"64 channels at {SFREQ} Hz, {len(relay)} hops of {1000 * HOP:g} ms\n")
    print(f"{'Push to subscriber':18} {'median':>9} {'x relay':>8} {'99th pct':>10} {'x relay':>8}")
    for topic in ("relay", *TOPICS):
        median, tail = np.percentile(timings.latencies[topic], [50, 99])
        print(
            f"{topic:18} {1000 * median:6.2f} ms {median / np.median(relay):8.2f} "
            f"{1000 * tail:7.2f} ms {tail / np.percentile(relay, 99):8.2f}"
        )
    print(f"\nFirst estimate {timings.first_estimate:.2f} s after start")
    print(f"Memory {timings.memory / 1e6:.0f} MB")
