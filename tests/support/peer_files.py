"""Correlations laid out as NoisePy, SeisGo, yam and MSNoise leave them, from their descriptions.

Each writer takes a folder, the sample interval, and traces with lag zero in the middle and the
usual sign, by (first station, second station, components). `places` are in degrees.
"""

import io
import json
import tarfile
from collections import defaultdict

import h5py
import numcodecs
import numpy as np
import obspy
import pyproj
import scipy.special
from obspy.io.sac import SACTrace

SPAN = "2026_01_01_00_00_00T2026_01_02_00_00_00"


def by_pair(traces):
    pairs = defaultdict(dict)
    for (first, second, components), trace in traces.items():
        pairs[first, second][components] = np.asarray(trace, np.float32)
    return pairs.items()


def made(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def late(trace, samples=1):
    """With lag zero so many samples after the middle, and no lag lost."""
    return np.pad(trace, (2 * samples, 0))


def facts(step, pair, places):
    ends = [(places or {}).get(name, (0, 0)) for name in pair]
    names = ("lonS", "latS", "lonR", "latR")
    return {"dt": step, "ngood": 11} | {
        name: float(np.float32(value)) for name, value in zip(names, np.ravel(ends), strict=True)
    }


def add_dataset(file, name, samples, attrs):
    file.create_dataset(name, data=samples).attrs.update(attrs)


def noisepy_asdf(folder, step, traces, places=None, offset=1):
    for pair, own in by_pair(traces):
        with h5py.File(made(folder.joinpath(*pair, f"{SPAN}.h5")), "w") as file:
            for components, trace in own.items():
                name = f"AuxiliaryData/Allstack_linear/{components}"
                add_dataset(file, name, late(trace, offset), facts(step, pair, places))


def noisepy_chunk(folder, step, traces, places=None):
    with h5py.File(made(folder / f"{SPAN}.h5"), "w") as file:
        for (*pair, (a, b)), trace in traces.items():
            name = f"AuxiliaryData/{'_'.join(pair)}/hh{a.lower()}_hh{b.lower()}"
            add_dataset(file, name, late(np.float32(trace))[None], facts(step, pair, places))


def _packed(step, pair, own, places):
    entries = [[name, "Allstack_linear", facts(step, pair, places)] for name in own]
    return np.array([late(trace) for trace in own.values()]), json.dumps({"metadata": entries})


def noisepy_numpy(folder, step, traces, places=None):
    for pair, own in by_pair(traces):
        rows, parameters = _packed(step, pair, own, places)
        np.save(array := io.BytesIO(), rows)
        members = {"array.npy": array.getvalue(), "params.json": parameters.encode()}
        with tarfile.open(
            made(folder.joinpath(*pair, f"{SPAN}.tar.gz")), "w:gz", compresslevel=1
        ) as archive:
            for name, content in members.items():
                (member := tarfile.TarInfo(name)).size = len(content)
                archive.addfile(member, io.BytesIO(content))


def noisepy_zarr(folder, step, traces, places=None):
    made(folder / ".zgroup").write_text('{"zarr_format": 2}')
    for pair, own in by_pair(traces):
        rows, parameters = _packed(step, pair, own, places)
        codec, array = numcodecs.Blosc(), folder.joinpath(*pair, SPAN)
        layout = {"shape": rows.shape, "chunks": rows.shape, "compressor": codec.get_config()}
        layout |= {"dtype": "<f4", "fill_value": 0, "filters": None, "order": "C", "zarr_format": 2}
        made(array / ".zarray").write_text(json.dumps(layout))
        (array / ".zattrs").write_text(parameters)
        (array / "0.0").write_bytes(codec.encode(rows))


def seisgo_asdf(folder, step, traces, places=None):
    for pair, own in by_pair(traces):
        with h5py.File(made(folder / pair[0] / f"{'_'.join(pair)}.h5"), "w") as file:
            for (a, b), trace in own.items():
                attrs = facts(step, pair, places) | {"cc_len": 5625 * step, "side": "A"}
                add_dataset(
                    file, f"AuxiliaryData/{'_'.join(pair)}/HH{a}_HH{b}", late(trace, 2), attrs
                )


def seisgo_sac(folder, step, traces, places=None, offset=1):
    for (first, second, (a, b)), trace in traces.items():
        name = f"2026-01-01T00-00-00.000000Z_{first}..HH{a}_{second}..HH{b}_{a}{b}_A.sac"
        samples, own = late(np.float32(trace), offset), facts(step, (first, second), places)
        ends = {"evlo": own["lonS"], "evla": own["latS"], "stlo": own["lonR"], "stla": own["latR"]}
        header = {"b": -step * (len(samples) // 2), "delta": step, "kevnm": first, **ends}
        SACTrace(data=samples, **header).write(
            str(made(folder / first / second / name)), byteorder="big"
        )


def yam(folder, step, traces, places=None):
    with h5py.File(made(folder / "stack.h5"), "w") as file:
        file.attrs.update(file_format="obspyh5", index="{key}")
        for (first, second, (a, b)), trace in traces.items():
            name = f"c1_s1/{first}-{second}/.HH{a}-.HH{b}/2026-01/2026-01-01T00:00"
            add_dataset(file, name, np.float32(trace[::-1]), {"delta": step, "num": 24})


def yam_sac(folder, step, traces, places=None):
    for n, ((first, second, (a, b)), trace) in enumerate(traces.items()):
        header = {"knetwk": first[3:], "khole": second[3:], "kstnm": f"HH{a}", "kcmpnm": f"HH{b}"}
        samples = np.float32(trace[::-1]).copy()
        SACTrace(data=samples, b=0, delta=step, **header).write(str(made(folder / f"stack{n}.sac")))


def msnoise_miniseed(folder, step, traces, places=None, kind="MSEED"):
    for (first, second, components), trace in traces.items():
        pair = f"{first}_{second}".replace(".", "_")
        start = obspy.UTCDateTime(-step * (len(trace) // 2) * (kind == "SAC"))
        header = {"station": pair[:5], "location": "00", "delta": step, "starttime": start}
        path = made(folder / f"STACKS/01/REF/{components}/{pair}.{kind}")
        obspy.Trace(np.float32(trace).copy(), header).write(str(path), kind)


def msnoise_sac(folder, step, traces, places=None):
    msnoise_miniseed(folder, step, traces, kind="SAC")


def msnoise_netcdf(folder, step, traces, places=None):
    for (first, second, components), trace in traces.items():
        path = (
            folder / f"cc_1/filter_1/refstack_1/_output/REF/{components}/{first}.--_{second}.--.nc"
        )
        with h5py.File(made(path), "w") as file:
            file["REF"] = np.float32(trace)
            file["taxis"] = step * (np.arange(len(trace)) - len(trace) // 2)


PEER_WRITERS = [noisepy_asdf, noisepy_chunk, noisepy_numpy, noisepy_zarr, seisgo_asdf, seisgo_sac]
PEER_WRITERS += [yam, yam_sac, msnoise_miniseed, msnoise_sac, msnoise_netcdf]


def even_noise_velocity(frequency):
    return 540 + 760 * np.exp(-frequency / 0.19)


def write_even_noise(folder, count, write=noisepy_asdf):
    """The correlations of an even noise field are J0(kr). A finite stack leaves 3 % of noise."""
    lags = 1201
    random, hertz = np.random.default_rng(0), np.fft.rfftfreq(lags, 0.1)
    rows = np.array(np.divmod(np.arange(count), int(count**0.5))).T
    nodes = 400 * (rows + random.uniform(-0.3, 0.3, rows.shape))
    names = [f"XX.N{n:03d}" for n in range(count)]
    degrees = np.transpose(
        pyproj.Proj("EPSG:32632")(*(nodes + np.array([5e5, 5e6])).T, inverse=True)
    )
    band = np.sin(np.pi * np.clip((hertz - 0.1) / 0.8, 0, 1)) ** 2
    for first in range(count):
        offsets = np.hypot(*(nodes[first:] - nodes[first]).T)[:, None]
        spectra = scipy.special.j0(2 * np.pi * hertz * offsets / even_noise_velocity(hertz))
        spectra = spectra + 0.03 * random.normal(size=(*spectra.shape, 2)) @ [1, 1j]
        traces = np.fft.fftshift(np.fft.irfft(band * spectra, lags), axes=1)
        traces[:, lags // 2] = 0  # as NoisePy leaves it
        pairs = {
            (names[first], name, "ZZ"): t for name, t in zip(names[first:], traces, strict=True)
        }
        write(folder, 0.1, pairs, dict(zip(names, degrees, strict=True)))
