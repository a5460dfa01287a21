"""`rtesi localize`."""

import logging
from collections.abc import Callable
from pathlib import Path

from rtesi.acquire.recording import Recording
from rtesi.acquire.units import check_size
from rtesi.errors import RtesiError
from rtesi.offline.outputs import open_output
from rtesi.options import Options
from rtesi.pipeline import PipelineFactory

log = logging.getLogger(__name__)


def localize_file(
    file: Path, paths: list[Path], options: Options, on_progress: Callable[[float], None]
) -> list[Path]:
    """Gives the files that it wrote."""
    recording = Recording(file)
    factory = PipelineFactory(options)
    outputs = [open_output(path, factory.model.sources) for path in paths]
    if options.montage and Path(options.montage).resolve() in map(Path.resolve, paths):
        raise RtesiError(f'--out would overwrite the montage "{options.montage}". Rename it.')
    selection, localizer = factory.build(recording.header)
    if recording.n_times < round(localizer.hop * localizer.sfreq):
        raise RtesiError(f'"{file}" is shorter than one hop. Choose a shorter --hop.')
    first_second = recording.read(0, round(recording.sfreq))[selection.picks]
    check_size(first_second[localizer.eeg_rows], "Check the unit in the file's header.")

    for block in recording.blocks():
        for estimate in localizer.push(block[selection.picks]):
            for output in outputs:
                output.add(estimate)
            on_progress(estimate.sample / recording.n_times)
    if not localizer.calibrated:
        log.warning(
            "The recording ended before calibration did, so all estimates are uncalibrated "
            "and less accurate. Give a resting recording with --calibration."
        )
    return [path for output in outputs for path in output.save(localizer)]
