"""The roots of random models against disba; a scan of the determinant settles each disagreement.

python -m bench.mode_roots
"""

from collections import Counter

import disba
import numpy as np

from bench.harness import start
from ifdg_gpu import modal_velocity
from tests.support.layered_media import random_model, scanned_roots

MODES = 4


def roots_by_disba(model, band, wave):
    """On (mode, frequency), with a step of 0.1 m/s."""
    roots, periods = np.full((MODES, len(band)), np.nan), 1 / band[::-1]
    for mode in range(MODES):
        try:
            curve = disba.PhaseDispersion(*model / 1e3, dc=1e-4)(periods, mode, wave)
        except disba.DispersionError:
            continue
        roots[mode, np.isin(periods, curve.period)] = 1e3 * curve.velocity
    return roots[:, ::-1]


def agree(one, other, tolerance):
    return np.allclose(one, other, rtol=tolerance, atol=0, equal_nan=True)


def main():
    arguments, tally = start(__doc__, models=1000), Counter()
    for seed in range(arguments.models):
        model, band = random_model(seed)
        for wave in ("rayleigh", "love"):
            found = modal_velocity(
                *model, frequencies=band, modes=range(MODES), wave=wave, backend="cpu"
            )
            ours, theirs = found.phase_velocity.values.T, roots_by_disba(model, band, wave).T
            for frequency, mine, other in zip(band, ours, theirs, strict=True):
                if agree(mine, other, 1e-4):
                    tally[f"{wave}: the same to 1e-4"] += 1
                    continue
                scan = scanned_roots(model, frequency, MODES, wave == "love", 4000, [*mine, *other])
                verdict = "ours" if agree(mine, scan, 1e-7) else "not ours"
                tally[f"{wave}: they differ, and the scan gives {verdict}"] += 1
                if verdict != "ours":
                    print(
                        f"seed {seed}, {wave}, {frequency:g} Hz: {mine}; disba {other}; scan {scan}"
                    )
    print(
        f"Sets of the first {MODES} roots:",
        *(f"{n:7,}  {t}" for t, n in sorted(tally.items())),
        sep="\n",
    )


if __name__ == "__main__":
    main()
