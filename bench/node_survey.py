"""Node surveys with the flaws of real ones: the default settings against eikonal tomography.

python -m bench.node_survey [--seed 0]
"""

import warnings
from dataclasses import replace

import numpy as np

from bench.harness import start
from ifdg_gpu import DataWarning, phase_velocity
from ifdg_gpu.simulation.node_survey import MONTH, Flaws, NodeSurvey
from tests.support.node_surveys import FREQUENCIES, eikonal, scores

CASES = {
    (400, False): {"clean": Flaws(), "a month": MONTH, "overtone": replace(MONTH, overtone=0.4)},
    (1000, False): {"clean": Flaws(), "a month": MONTH},
    (400, True): {"a month": MONTH},
}


def row(title, values, last=""):
    print(f"| {title} | {' | '.join(f'{value:.2f}' for value in values)} | {last} |")


def main():
    seed = start(__doc__, seed=0).seed
    warnings.simplefilter("ignore", DataWarning)
    row("RMS error in % at (Hz)", FREQUENCIES, "Mapped; within two standard errors")
    for (spacing, staggered), cases in CASES.items():
        survey = NodeSurvey(spacing=spacing, staggered=staggered, seed=seed)
        for name, flaws in cases.items():
            title, gathers = f"{spacing} m{' staggered' * staggered}, {name}", survey.gathers(flaws)
            modes = (0, 1) if name == "overtone" else (0,)
            cube = phase_velocity(gathers, frequencies=FREQUENCIES, modes=modes)
            for mode in modes:
                found = scores(survey, cube.sel(mode=mode), mode)
                shares = f"{found.mapped.mean():.0%}; {np.nanmean(found.covered):.0%}"
                row(title + f", mode {mode}" * (len(modes) > 1), found.rms, shares)
            if not staggered and len(modes) == 1:
                rival = scores(survey, eikonal(survey, gathers)).rms
                row(
                    "  eikonal",
                    rival,
                    f"ours is {np.exp(np.log(found.rms / rival).mean()):.2f} of it",
                )


if __name__ == "__main__":
    main()
