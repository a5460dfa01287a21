"""`rtesi localize`."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

from rtesi.acquire.recording import Recording
from rtesi.errors import RtesiError
from rtesi.inverse.estimate import Estimate
from rtesi.offline.outputs import output_format
from rtesi.options import Options
from rtesi.pipeline.chain import Chain
from rtesi.pipeline.factory import ChainFactory

log = logging.getLogger(__name__)

_BLOCK_SECONDS = 2


def localize_file(
    file: Path, paths: list[Path], options: Options, on_progress: Callable[[float], None]
) -> list[Path]:
    """Gives the files that it wrote."""
    recording = Recording(file, options.stream, options.unit)
    factory = ChainFactory(options)
    formats = {path: output_format(path, factory.model.sources) for path in paths}
    for given in options.montage, options.calibration, options.save_calibration:
        if given and Path(given).resolve() in map(Path.resolve, paths):
            raise RtesiError(f'--out would overwrite "{given}". Choose another name.')
    chain = factory.build(recording.header, recording.unit)
    if recording.n_times < chain.localizer.n_missing:
        raise RtesiError(f'"{file}" is shorter than one hop. Choose a shorter --hop.')
    recording.review(chain.scaler)

    with ExitStack() as stack:
        outputs = [kind(stack, path, chain, recording) for path, kind in formats.items()]
        for estimate in _estimates(recording, chain):
            for output in outputs:
                output.add(estimate)
            on_progress(estimate.sample / recording.n_times)
        written = [path for output in outputs for path in output.finish()]
    if not chain.localizer.calibrated:
        log.warning(
            "The recording ended before calibration did, so all estimates are uncalibrated "
            "and less accurate. Give a resting recording with --calibration."
        )
    return written


def _estimates(recording: Recording, chain: Chain) -> Iterator[Estimate]:
    if gaps := set(recording.gaps):
        log.warning('The recording has %d gap(s), flagged "gap" in the results.', len(gaps))
    starts = sorted({*range(0, recording.n_times, round(_BLOCK_SECONDS * recording.sfreq)), *gaps})
    for start, stop in zip(starts, [*starts[1:], recording.n_times], strict=True):
        if start in gaps:
            chain.localizer.mark_gap()
        if start < recording.n_times:
            yield from chain.push(recording.values(start, stop))
