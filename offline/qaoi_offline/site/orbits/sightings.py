"""When a site sees each satellite.

Nothing is assumed of the shape of a pass. Every cell that can hold one is sampled at its
highest point and every few seconds, and each change between two samples is bisected.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.site.orbits.sky import Sky

SAMPLE_S = 7.5
"""No pass, and no gap between passes, that is longer than this can be missed."""
_BISECTIONS = 12
_ZOOMS, _ZOOM_POINTS = 7, 7
_SEAM_S = 0.01


@dataclass(frozen=True, eq=False)
class Sightings:
    """Spans in which a satellite clears the mask, as one array for each property."""

    satellites: Ints
    starts_s: Floats
    ends_s: Floats
    peaks: Floats

    def joined(self) -> "Sightings":
        """In order of satellite and time, with spans that touch made one."""
        order = np.lexsort((self.ends_s, self.starts_s, self.satellites))
        satellites, starts_s, ends_s = (
            self.satellites[order],
            self.starts_s[order],
            self.ends_s[order],
        )
        is_first = np.ones(len(order), bool)
        is_first[1:] = (satellites[1:] != satellites[:-1]) | (starts_s[1:] > ends_s[:-1] + _SEAM_S)
        firsts = np.flatnonzero(is_first)
        return Sightings(
            satellites[firsts],
            starts_s[firsts],
            np.maximum.reduceat(ends_s, firsts),
            np.maximum.reduceat(self.peaks[order], firsts),
        )

    def trimmed(self, guard_s: float) -> "Sightings":
        starts_s, ends_s = self.starts_s + guard_s, self.ends_s - guard_s
        kept = starts_s < ends_s
        return Sightings(self.satellites[kept], starts_s[kept], ends_s[kept], self.peaks[kept])


def find_sightings(sky: Sky, from_s: float, to_s: float) -> Sightings:
    """The passes less the site's guard time, cut at `from_s` and `to_s`."""
    # Trimming a search that is wider by the guard leaves no false gap at either end.
    guard_s = sky.site.guard_s
    firsts_s = np.maximum(sky.centres_s - sky.step_s / 2, from_s - guard_s)
    lasts_s = np.minimum(sky.centres_s + sky.step_s / 2, to_s + guard_s)
    peaks_s, peaks = _highest(sky, firsts_s, lasts_s)
    kept = (firsts_s < lasts_s) & (peaks >= sky.site.lowest_mask)
    samples_s = np.linspace(firsts_s[kept], lasts_s[kept], round(sky.step_s / SAMPLE_S) + 1)
    samples_s = np.sort(np.vstack((samples_s, peaks_s[kept])), axis=0)
    return _within_cells(sky.only(kept), samples_s).joined().trimmed(guard_s)


def _highest(sky: Sky, firsts_s: Floats, lasts_s: Floats) -> tuple[Floats, Floats]:
    """The time and elevation of each cell's highest point, by zooming in on the best sample."""
    cells = np.arange(len(firsts_s))
    for _ in range(_ZOOMS):
        times_s = np.linspace(firsts_s, lasts_s, _ZOOM_POINTS)
        elevations, _ = sky.look(times_s)
        best = elevations.argmax(axis=0)
        firsts_s = times_s[np.maximum(best - 1, 0), cells]
        lasts_s = times_s[np.minimum(best + 1, _ZOOM_POINTS - 1), cells]
    return times_s[best, cells], elevations[best, cells]


def _within_cells(sky: Sky, samples_s: Floats) -> Sightings:
    elevations, is_clear = sky.look(samples_s)
    changes = np.diff(is_clear.T.astype(np.int8), prepend=0, append=0)
    cells, firsts = np.nonzero(changes == 1)
    lasts = np.nonzero(changes == -1)[1] - 1
    last_sample = len(samples_s) - 1

    seen = sky.only(cells)
    inside_s = samples_s[[firsts, lasts], cells]
    outside_s = samples_s[[np.maximum(firsts - 1, 0), np.minimum(lasts + 1, last_sample)], cells]
    ends_s = _bisect(seen, inside_s, outside_s)

    samples = np.arange(len(samples_s))[:, None]
    is_inside: NDArray[np.bool_] = (firsts <= samples) & (samples <= lasts)
    peaks = np.vstack((np.where(is_inside, elevations[:, cells], -90), seen.look(ends_s)[0]))
    return Sightings(seen.satellites, ends_s[0], ends_s[1], peaks.max(axis=0))


def _bisect(sky: Sky, inside_s: Floats, outside_s: Floats) -> Floats:
    """The last moment that clears the mask, on the way from inside a pass to outside it."""
    for _ in range(_BISECTIONS):
        middle_s = (inside_s + outside_s) / 2
        _, is_clear = sky.look(middle_s)
        inside_s = np.where(is_clear, middle_s, inside_s)
        outside_s = np.where(is_clear, outside_s, middle_s)
    return inside_s
