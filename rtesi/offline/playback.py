"""A file through the pipeline, with any changes that its journal has."""

import logging
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path

from rtesi.config.options import Options
from rtesi.errors import RtesiError
from rtesi.io.files.baseline import open_baseline
from rtesi.io.files.fed_back import open_rerun
from rtesi.io.files.reader import Recording
from rtesi.io.recording.journal import Journal
from rtesi.offline.times import ResultTimes, stretches
from rtesi.pipeline.changes import SetProtocol
from rtesi.pipeline.factory import PipelineFactory
from rtesi.pipeline.output import Output

log = logging.getLogger(__name__)

_BLOCK_SECONDS = 4


class Playback:
    """A recording, and the pipeline that is set up for it."""

    def __init__(self, file: Path, options: Options, executor: Executor | None = None) -> None:
        self.recording = recording = Recording(file, options.stream, options.unit)
        markers = [(marker.sample, marker.value) for marker in recording.markers]
        journal = Journal(recording.path, recording.journal, recording.gaps, options)
        journal.add_markers(markers, recording.sfreq)
        options = replace(options, unit=recording.unit)
        factory = PipelineFactory(options, open_baseline(options))
        factory.opens_folders = True
        if journal.is_exact:
            factory.substitute = open_rerun(recording.path)
        self.pipeline = pipeline = factory.build(
            recording.header, calibrates_itself=not journal.has_calibrations, executor=executor
        )
        pipeline.operators.drops_channels = not journal.is_exact
        if recording.n_times < pipeline.hop_length:
            raise RtesiError(f'"{file}" is shorter than one hop. Choose a shorter --hop.')
        if not journal.is_exact:  # live, the unit was known only after the first second
            recording.review(pipeline.scaler)
        if journal.n_gaps:
            log.warning(
                'The recording has %d gap(s), flagged "gap" in the results.', journal.n_gaps
            )
        self._changes = journal.changes(pipeline.head.ch_names)
        if options.blocks.declared and not journal.has_protocol:
            self._changes.insert(0, (0, SetProtocol("start")))
        self.times = ResultTimes(recording, self._changes)

    def play(self, out: Output) -> Iterator[float]:
        """Send all results to `out`. After every few seconds, yield the share that is done."""
        recording, pipeline = self.recording, self.pipeline
        length = round(_BLOCK_SECONDS * recording.sfreq)
        for samples, change in stretches(self._changes, recording.n_times):
            for start in samples[::length]:
                stop = min(start + length, samples.stop)
                pipeline.push(recording.values(start, stop), out)
                yield stop / recording.n_times
            if change:
                pipeline.swap(pipeline.prepare(change, is_replay=True), out)
        pipeline.finish(out)
        yield 1.0
