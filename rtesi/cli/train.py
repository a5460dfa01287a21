from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from rtesi.cli import flags
from rtesi.cli.terminal import progress_bar
from rtesi.errors import RtesiError


def train(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The model folder to make or resume.")],
    arch: Annotated[str, typer.Option(metavar="NAME", help="The architecture.")] = "lstm",
    minutes: Annotated[
        float,
        typer.Option(metavar="N", callback=flags.positive, help="Training time, over all resumes."),
    ] = 30.0,
    steps: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Batches, in place of --minutes; repeats exactly."),
    ] = None,
    seed: Annotated[
        int, typer.Option(metavar="N", min=0, max=2**32, help="Seeds the weights and the examples.")
    ] = 0,
) -> None:
    """Train a network on synthetic EEG, for any cap, and export it.

    Run the same command again to resume after an interruption.

    \b
    Examples:
      rtesi train --arch lstm --out my-model --minutes 10
      rtesi run --model my-model
    """
    if missing := [name for name in ("torch", "onnx", "onnxscript") if not find_spec(name)]:
        raise RtesiError(
            f"Training needs {', '.join(missing)}. "
            'In the folder of rtesi\'s source, run: pip install ".[train]"'
        )
    from rtesi.training import trainer

    try:
        with progress_bar("Training") as advance:
            model = trainer.train(arch, out, trainer.Budget(minutes, steps), seed, advance)
    except KeyboardInterrupt:
        print("Stopped. The same command resumes from the last checkpoint, saved each minute.")
        raise
    parity = model.training["onnx_parity"]
    print(f'Exported; ONNX matches torch to {parity:.0e}. Use it with: rtesi run --model "{out}"')
