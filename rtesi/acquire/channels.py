"""Deciding which channels of a stream or a recording are usable EEG."""

import logging
import re
from dataclasses import dataclass

from rtesi.acquire.header import Header
from rtesi.errors import RtesiError, listing, suggestion
from rtesi.head.electrodes import Montage, known_positions, unknown_names
from rtesi.head.head import Head
from rtesi.head.sites import canonical, standard_sites
from rtesi.options import Options

log = logging.getLogger(__name__)

_NOT_EEG = re.compile(
    r"EOG|ECG|EKG|EMG|EXG|AUX|GSR|RESP|MISC|STATUS|STI|TRIG|MARKER|ACC|GYRO|COUNT|TIME"
    r"|^(MEG|MAG|GRAD|BAD)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Selection:
    picks: list[int]
    ch_names: list[str]
    montage: Montage


def select_channels(header: Header, options: Options, head: Head | None = None) -> Selection:
    """`head` is the model's own, if it has one."""
    labels = channel_labels(header, options.channels)
    excluded = _excluded(header, labels, options.exclude)
    if head is not None:
        return _of_head(header, labels, excluded, head)
    candidates = [
        k
        for k, (label, channel) in enumerate(zip(labels, header.channels, strict=True))
        if k not in excluded and not _NOT_EEG.search(label) and not _NOT_EEG.search(channel.kind)
    ]
    montage = options.montage or _own_montage(header, [labels[k] for k in candidates])
    known = known_positions(montage)
    picks = [k for k in candidates if canonical(labels[k]) in known]
    unknown = [labels[k] for k in candidates if k not in picks]

    remedy = f"{unknown_names(unknown, montage)}, or rename them with --channels."
    # With most names unknown, the rest match by chance: BioSemi's C3 is not the 10-20 site.
    if unknown and len(unknown) >= len(picks):
        raise RtesiError(f"{header.origin}: {remedy}")
    if unknown:
        log.warning("Leaving out %d of %d channels. %s", len(unknown), len(candidates), remedy)
    if others := [label for k, label in enumerate(labels) if k not in candidates]:
        log.info("Left out as not EEG, bad or excluded: %s.", listing(others))
    return Selection(picks, [labels[k] for k in picks], montage)


def _of_head(header: Header, labels: list[str], excluded: set[int], head: Head) -> Selection:
    known = [k for k, row in enumerate(head.rows(labels)) if row is not None]
    picks = [k for k in known if k not in excluded and header.channels[k].kind != "bad"]
    strangers = [
        label
        for k, (label, channel) in enumerate(zip(labels, header.channels, strict=True))
        if k not in known and k not in excluded and not _NOT_EEG.search(f"{label} {channel.kind}")
    ]
    # With most names unknown on both sides, the rest match by chance.
    if len(known) <= min(len(strangers), len(head.ch_names) - len(known)):
        raise RtesiError(
            f"{header.origin} has the channels {listing(labels)}, and the model's head has "
            f"{listing(head.ch_names)}. Use this cap's own head, or rename with --channels."
        )
    if others := [label for k, label in enumerate(labels) if k not in picks]:
        log.info("Left out as not in the model's head, bad or excluded: %s.", listing(others))
    return Selection(picks, [labels[k] for k in picks], None)


def channel_labels(header: Header, given: tuple[str, ...]) -> list[str]:
    count = len(header.channels)
    if given and len(given) != count:
        raise RtesiError(
            f"{header.origin} has {count} channels, but --channels names {len(given)}. "
            "Name them all in order, those that are not EEG too (such as AUX1)."
        )
    labels = list(given) or [channel.label for channel in header.channels]
    if not any(labels):
        raise RtesiError(
            f"{header.origin} has no channel names. "
            f"Give its {count} channels in order with --channels Fp1,Fp2,..."
        )
    return labels


def _excluded(header: Header, labels: list[str], exclude: tuple[str, ...]) -> set[int]:
    keys = [canonical(label) for label in labels]
    for name in exclude:
        if canonical(name) not in keys:
            raise RtesiError(
                f'{header.origin} has no channel "{name}" to exclude.{suggestion(name, labels)} '
                f"Choose from: {listing(labels)}."
            )
    return {k for k, key in enumerate(keys) if key in map(canonical, exclude)}


def _own_montage(header: Header, labels: list[str]) -> Montage:
    """A file's own positions, where its names are not those of standard sites."""
    sites = standard_sites()
    if header.montage is None or 2 * sum(canonical(name) in sites for name in labels) > len(labels):
        return None
    log.info("Using the electrode positions saved in the recording.")
    return header.montage
