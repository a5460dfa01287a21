"""What a stream or a recording says about itself."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mne.channels import DigMontage


@dataclass(frozen=True)
class Channel:
    label: str
    kind: str = ""
    unit: str = ""


@dataclass(frozen=True)
class Header:
    origin: str
    """How messages call it, such as: Stream "obci_eeg1"."""
    sfreq: float
    channels: tuple[Channel, ...]
    montage: "DigMontage | None" = None
