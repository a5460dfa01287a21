"""Setting up a Localizer for a stream or a recording. The daemon and `localize` share this."""

import logging
from pathlib import Path

from threadpoolctl import threadpool_limits

from rtesi.acquire.channels import Selection, select_channels
from rtesi.acquire.header import Header
from rtesi.arrays import Samples
from rtesi.errors import RtesiError, listing, reason
from rtesi.files import unused, writable_folder
from rtesi.head.caps import own_head
from rtesi.head.electrodes import known_positions
from rtesi.head.sites import canonical
from rtesi.inverse.background import MAX_BASELINE
from rtesi.inverse.calibration import SUFFIX, Calibration, check_name
from rtesi.inverse.live import LiveLocalizer
from rtesi.inverse.localizer import Localizer
from rtesi.inverse.models import open_model
from rtesi.options import BASELINE_DURATION, Options

log = logging.getLogger(__name__)


class PipelineFactory:
    """Opens every file that the options name at once, so that no mistake waits for the stream."""

    def __init__(self, options: Options) -> None:
        threadpool_limits(1)  # for matrices this small, more threads only add jitter
        model = open_model(options.model, own_head(options.forward, options.annot))
        model.check_montage(options.montage)
        known_positions(options.montage)
        self._options = options
        self._baseline: Baseline | Calibration | None = None
        if path := options.calibration:
            self._baseline = (Calibration.load if path.suffix.lower() == SUFFIX else Baseline)(path)
        if options.save_calibration:
            check_name(options.save_calibration)
            writable_folder(options.save_calibration.parent)
        self.model = model.on_backend(options.backend, options.precision)  # last: it may be slow

    def build(self, header: Header) -> tuple[Selection, LiveLocalizer]:
        options = self._options
        selection = select_channels(header, options, self.model.head)
        localizer = LiveLocalizer(
            selection.ch_names,
            header.sfreq,
            self.model,
            options.hop,
            options.window,
            selection.montage,
            bads=options.bads,
        )
        localizer.on_calibration = self._save
        log.info(
            "%s: %d channels at %g Hz. Model %s on %s, an estimate every %.4g ms.",
            *(header.origin, len(selection.picks), header.sfreq),
            *(options.model, localizer.backend, 1000 * localizer.hop),
        )
        if not self.model.sources.region_names:
            log.info("This head has no atlas (--annot), so there are no regions.")
        if self.model.reads_channels:
            log.warning(
                "This network reads the channels directly, so calibration cannot help it against "
                "background activity. On real EEG, a model behind the adapter errs far less."
            )
        if self._baseline is None:
            log.info(
                "Calibrating on the first %g s, which should be rest with open eyes. "
                'Until then estimates are flagged "uncalibrated".',
                BASELINE_DURATION,
            )
        elif isinstance(self._baseline, Calibration):
            localizer.use(self._baseline, f'"{options.calibration}"')
            log.info('Calibrated from "%s".', options.calibration)
        else:
            self._baseline.calibrate(localizer, header, selection)
            self._save(localizer.calibration)
        return selection, localizer

    def _save(self, calibration: Calibration | None) -> None:
        if calibration is None or self._options.save_calibration is None:
            return
        path = unused(self._options.save_calibration)  # the old one may be another person's
        try:
            calibration.save(path)
        except OSError as error:
            log.error(
                'Cannot save the calibration as "%s": %s. It stays in use.', path, reason(error)
            )
        else:
            log.info('Saved the calibration as "%s".', path)


class Baseline:
    def __init__(self, path: Path) -> None:
        from rtesi.acquire.recording import Recording  # MNE is slow to import

        if path.suffix.lower() == SUFFIX:
            raise RtesiError(f'"{path}" is a saved calibration. This command needs the recording.')
        recording = Recording(path)
        self._header, self.sfreq = recording.header, recording.sfreq
        self._samples = recording.read(0, round(MAX_BASELINE * recording.sfreq))

    def calibrate(self, localizer: Localizer, header: Header, selection: Selection) -> None:
        origin, sfreq, samples = self._header.origin, self.sfreq, self.samples(header, selection)
        try:
            localizer.calibrate(samples, sfreq)
        except RtesiError as error:
            raise RtesiError(f"{origin} cannot calibrate. {error}") from error
        log.info("%s: calibrated on its first %.0f s.", origin, samples.shape[1] / sfreq)

    def samples(self, header: Header, selection: Selection) -> Samples:
        return self._samples[self._rows(header, selection)]

    def _rows(self, header: Header, selection: Selection) -> list[int]:
        keys = [canonical(channel.label) for channel in self._header.channels]
        if keys == [canonical(channel.label) for channel in header.channels]:
            return selection.picks  # the same amplifier, so --channels renames both
        if missing := [name for name in selection.ch_names if canonical(name) not in keys]:
            raise RtesiError(
                f"{self._header.origin} cannot calibrate, as it lacks {listing(missing)}. "
                "Use a baseline from the same cap, or leave those channels out with --exclude."
            )
        return [keys.index(canonical(name)) for name in selection.ch_names]
