"""What happened to each shot and frequency of a run, and what the user should hear of it."""

from dataclasses import dataclass, field

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.gradiometry.estimators.spectral.wavenumbers import FEWEST_POINTS_PER_WAVELENGTH
from ifdg_gpu.gradiometry.maps.warnings import listing, unresolved_warning
from ifdg_gpu.gradiometry.windowing.windowing import Survey

_FATES = ("stacked", "aliased", "silent")
_SUMS = ("k2", "sigma", "noise_misfit")
COUNTS = np.dtype([(name, np.float64) for name in ("shots", *_FATES, *_SUMS)])
"""For one frequency: shots dealt with, their fates, and sums over the waves and filters stacked."""


@dataclass
class Tally:
    counts: HostArray
    """COUNTS at each frequency, from the lowest up."""
    sources_known: bool
    missing_traces: dict[int, int] = field(default_factory=dict)
    """By source, the traces that were all zero, not finite or never written."""
    empty_sources: set[int] = field(default_factory=set)

    @classmethod
    def empty(cls, survey: Survey) -> "Tally":
        return cls(np.zeros(len(survey.frequencies), COUNTS), survey.geometry.sources is not None)

    @property
    def aliased(self) -> HostArray:
        """Whether each frequency is aliased, as far as the shots so far tell."""
        # Aliasing can hide from some directions, so a third of the shots speaks for all.
        seen = self.counts["aliased"] >= np.maximum(self.counts["stacked"] / 2, 1)
        # With no offsets to test against, a wave far past the limit passes for a long one.
        return np.asarray(seen if self.sources_known else np.maximum.accumulate(seen))

    def absorb(self, other: "Tally", band: slice) -> None:
        """Add the tally of other shots, whose frequencies are `band` of these."""
        self.counts[band].view(np.float64)[:] += other.counts.view(np.float64)
        self.empty_sources |= other.empty_sources
        for source, count in other.missing_traces.items():
            self.note_missing(source, count)

    def note_missing(self, source: int, count: int) -> None:
        self.missing_traces[source] = max(count, self.missing_traces.get(source, 0))

    def warnings(self, survey: Survey, mapped: HostArray) -> list[str]:
        """Return the messages, given whether each frequency's map has any value."""
        frequencies, grid, messages = survey.frequencies, survey.mapped, []
        if self.empty_sources:
            messages.append(
                f"Left out {len(self.empty_sources)} gather(s) with only zero or missing samples "
                f"in the window (source {listing(sorted(self.empty_sources))})."
            )
        if partial := sorted(self.missing_traces.keys() - self.empty_sources):
            messages.append(
                f"Left out {sum(self.missing_traces[source] for source in partial):,} trace(s) "
                "that are all zero, or have NaN or missing samples in the window "
                f"(source {listing(partial)}). The fold is lower at those nodes."
            )
        if (aliased := self.aliased).any():
            messages.append(
                f"Spatial aliasing at {listing(frequencies[aliased].tolist())} Hz: the wavelength "
                f"is under {FEWEST_POINTS_PER_WAVELENGTH} spacings of {grid.spacing:g} m, so those "
                "maps are NaN. Lower fmax."
            )
        if (blank := ~mapped & ~aliased).any() and survey.is_local:
            advice = "" if survey.torus is None else " Check the torus too, or try none."
            messages.append(unresolved_warning(frequencies[blank]) + advice)
        elif blank.any():
            messages.append(
                f"No wave stands out of the noise at {listing(frequencies[blank].tolist())} Hz, "
                "so those maps are NaN. Check the band, and the torus or the fan."
            )
        return messages
