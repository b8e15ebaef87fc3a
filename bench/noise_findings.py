"""Numbers for the findings of Pandey et al. (2025) on what ocean-bottom correlations hold.

python -m bench.noise_findings

Their soft and hard bottoms are simulated as planes 50 km long, with a line of 30 km. The
transverse component needs three dimensions, and has a smaller model and a lower band.
"""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.signal

from bench.harness import start
from ifdg_gpu import Noise, dispersion_panel, modal_velocity, simulate_correlations
from ifdg_gpu.simulation.builders import Hill, Layer, Seabed, build_earth

BOTTOMS = {"soft": ((1800, 600, 2100), 100.0), "hard": ((3400, 1600, 2100), 180.0)}
GRADIENTS = np.array([0.4, 0.23, 0])
LINE = np.arange(15e3, 45e3 + 1, 200)


def layers_of(bottom):
    top = np.array(BOTTOMS[bottom][0])
    return [Layer(0, top, GRADIENTS), Layer(11e3, top + 11e3 * GRADIENTS)]


def plane(bottom, water, noise_depth, components):
    """Return the gathers, and the fundamental mode's velocity as a function of frequency."""
    axes = {"depth": np.arange(25.0, water + 12e3, 50), "x": np.array([0, 50e3])}
    earth = build_earth(axes, Seabed(water), layers_of(bottom))
    gathers = simulate_correlations(
        earth,
        sources=[(LINE[0], water + 10)],
        receivers=[(x, water + 10) for x in LINE],
        peak_frequency=0.35,
        max_lag=60,
        duration=80,
        noise=Noise(depth=noise_depth),
        components=components,
        spacing=BOTTOMS[bottom][1],
        backend="cpu",
    )
    layers = [np.full(len(axes["depth"]), 50), *(earth[n][:, 0] for n in ("vp", "vs", "density"))]
    return gathers, lambda f: modal_velocity(*layers, frequencies=f).phase_velocity.values[0]


def shares(gather, fundamental):
    """Of the outgoing energy from 0.2 to 0.9 Hz: guided P, and the higher Scholte modes.

    Guided P is whatever is faster than the water and than the fundamental mode.
    """
    traces = gather.amplitude.sel(time=slice(0, None)).values[0]
    traces = traces * scipy.signal.windows.hann(len(traces))[:, None]
    frequency = np.fft.rfftfreq(traces.shape[1], float(gather.time[1] - gather.time[0]))
    band = (frequency > 0.2) & (frequency < 0.9)
    power = np.abs(np.fft.ifft(np.fft.rfft(traces)[:, band], 1024, axis=0)[:512]) ** 2
    cycles, frequency = np.fft.fftfreq(1024, 200)[:512, None], frequency[band]
    is_faster = cycles < frequency / fundamental(frequency) - 1.5 / np.ptp(LINE)
    is_guided = cycles < frequency / 1500
    return [power[is_faster & part].sum() / power.sum() for part in (is_guided, ~is_guided)]


def guided_share(bottom, water, noise_depth):
    return shares(*plane(bottom, water, noise_depth, "ZZ"))[0]


def components_and_speed(bottom):
    gathers, fundamental = plane(bottom, 750, 0, ["ZZ", "ZR", "RR"])
    higher = {c: shares(gathers.sel(component=c), fundamental)[1] for c in ("ZZ", "ZR", "RR")}
    slow = np.linspace(0.7, 1.15, 300) * fundamental([0.6])
    picked = dispersion_panel(gathers, frequencies=[0.6], velocities=slow).power[0].idxmax().item()
    return (
        f"{bottom}: {picked:.0f} m/s at 0.6 Hz (modes: {fundamental([0.6])[0]:.0f}); higher "
        "Scholte modes hold "
        + ", ".join(f"{share:.1%} of {name}" for name, share in higher.items())
    )


def transverse_share(hills):
    axes = {"depth": np.arange(25.0, 7e3, 50), "y": np.arange(-6e3, 6e3 + 1, 200)}
    earth = build_earth(
        axes | {"x": np.arange(0, 18e3 + 1, 200)}, Seabed(750, hills=hills), layers_of("soft")
    )
    gathers = simulate_correlations(
        earth,
        sources=[(5e3, 0, np.nan)],
        receivers=[(x, 0, np.nan) for x in np.arange(8e3, 16e3, 400)],
        peak_frequency=0.2,
        max_lag=25,
        duration=35,
        components=["ZZ", "ZT"],
        spacing=200,
    )
    vertical, transverse = (gathers.amplitude.astype(float) ** 2).sum(["source", "station", "time"])
    return float(transverse / vertical)


def main():
    start(__doc__)
    warnings.simplefilter("default")
    with ThreadPoolExecutor(2) as pool:
        for line in pool.map(components_and_speed, BOTTOMS):
            print(line, flush=True)
        for bottom in BOTTOMS:
            for title, cases in (
                ("water 250, 750, 1500 and 2250 m deep", [(w, 0) for w in (250, 750, 1500, 2250)]),
                (
                    "noise at 20, 500, 1000 and 1490 of 1500 m",
                    [(1500, z) for z in (20, 500, 1000, 1490)],
                ),
            ):
                found = pool.map(lambda case, bottom=bottom: guided_share(bottom, *case), cases)
                print(
                    f"{bottom}, guided P in ZZ, {title}:", *(f"{s:.1%}" for s in found), flush=True
                )
    hills = [Hill(3e3, 1.5e3, 1.5e3, 400), Hill(9e3, -1.5e3, 2e3, 350), Hill(6e3, 3e3, 1.5e3, -300)]
    flat, rough = transverse_share([]), transverse_share(hills)
    print(f"Energy of ZT over ZZ: {flat:.0e} on a flat seabed, {rough:.1e} with hills of 400 m")


if __name__ == "__main__":
    main()
