import os
from pathlib import Path
from typing import Annotated, Any

import typer

from rtesi.cli import flags
from rtesi.cli.terminal import progress_bar
from rtesi.config.lines import naming_lines
from rtesi.config.options import Options


@flags.with_settings(Options)
def localize(
    context: typer.Context,
    file: flags.FileWithSettings,
    out: Annotated[
        list[Path],
        typer.Option(
            metavar="FILE",
            help=".npz for power, .stc for currents, .csv for regions. May be repeated.",
        ),
    ],
    config: flags.Config = None,
    average: Annotated[
        list[str] | None,
        typer.Option(
            metavar="A,B,...", help="Average around these markers, or all, and solve that."
        ),
    ] = None,
    start: Annotated[float, typer.Option(metavar="S", help="Of a trial, from its marker.")] = -0.2,
    stop: Annotated[float, typer.Option(metavar="S", help="Likewise.")] = 0.8,
    **given: Any,
) -> None:
    """Put a recording through the same pipeline as live EEG.

    \b
    Examples:
      rtesi localize task.edf --out task.npz
      rtesi localize task.vhdr --calibration rest.vhdr --out task.stc --out task.csv
      rtesi localize recordings/001 --out again.npz
      rtesi localize task.edf --average T1,T2 --out evoked.stc
      rtesi localize task-ave.fif --out evoked.stc
    """
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before NumPy starts threads that would not be used
    from rtesi.offline.averages import Averaging
    from rtesi.offline.localize import localize_file

    options = flags.parse(Options, context, given)
    typed = (name.strip() for each in average or () for name in each.split(","))
    averaging = Averaging(tuple(filter(None, typed)), start, stop)
    with naming_lines(config), progress_bar("Localizing") as advance:
        written = localize_file(file, out, options, advance, averaging)
    for path in written:
        print(f"Wrote {path}")
