"""Gathers written in each format by other programs, or by hand from the format's description.

Each writer returns the arguments that open what it wrote.
"""

import struct

import h5py
import numpy as np
import obspy
import segyio
from obspy.io.sac import SACTrace


def each_trace(gathers):
    for source, i, j in np.ndindex(gathers.amplitude.shape[:3]):
        origin = float(gathers.source_x[source]), float(gathers.source_y[source])
        node = float(gathers.x.values[j]), float(gathers.y.values[i])
        yield source, f"N{i}X{j}", origin, node, gathers.amplitude.values[source, i, j]


def source_table(gathers, folder, names):
    rows = zip(names, gathers.source_x.values, gathers.source_y.values, strict=True)
    (folder / "sources.csv").write_text(
        "file,x,y\n" + "".join("{},{},{}\n".format(*r) for r in rows)
    )
    return folder / "sources.csv"


def step(gathers, name):
    return float(gathers[name][1] - gathers[name][0])


def rsf(gathers, folder, dims=("x", "y", "time")):
    """By default as the method's authors write it: x fastest, in km, with no source."""
    names = [f"shot{n}.rsf" for n in range(gathers.sizes["source"])]
    for name, gather in zip(names, gathers.amplitude, strict=True):
        lines = [f'in="/elsewhere/{name}@" data_format="native_float" esize=4']
        for n, dim in enumerate(dims, 1):
            label, unit, scale = ("t", "s", 1) if dim == "time" else (dim.upper(), "km", 1e3)
            lines.append(f"n{n}={gather.sizes[dim]} o{n}={float(gather[dim][0]) / scale}")
            lines.append(f'd{n}={step(gathers, dim) / scale} label{n}="{label}" unit{n}="{unit}"')
        (folder / name).write_text("\n".join(lines))
        (folder / f"{name}@").write_bytes(gather.transpose(*dims[::-1]).values.tobytes())
    return {"paths": folder, "sources": source_table(gathers, folder, names)}


def rsf_by_traces(gathers, folder):
    return rsf(gathers, folder, ("time", "x", "y"))


def write_segy(path, traces, headers, interval, endian="big", code=5, **binary):
    spec = segyio.spec()
    spec.format, spec.endian, spec.tracecount = code, endian, len(traces)
    spec.samples = range(len(traces[0]))
    with segyio.create(path, spec) as file:
        signed = int(np.uint16(interval).view(np.int16))
        file.bin.update(hdt=signed, **binary)
        for n, (trace, header) in enumerate(zip(traces, headers, strict=True)):
            file.trace[n] = np.array(trace, file.dtype)
            file.header[n] = {getattr(segyio.su, key): int(value) for key, value in header.items()}
            file.header[n].update({segyio.su.dt: signed, segyio.su.ns: len(trace)})
    return path


def segy(gathers, folder, endian="big", code=1):
    traces = list(each_trace(gathers))
    headers = [
        {"fldr": n, "scalco": -100, "delrt": round(1e3 * float(gathers.time[0]))}
        | dict(
            zip(("sx", "sy", "gx", "gy"), np.rint(100 * np.array([*origin, *node])), strict=True)
        )
        for n, _, origin, node, _ in traces
    ]
    interval = round(1e6 * step(gathers, "time"))
    return {
        "paths": write_segy(
            folder / "survey", [t[-1] for t in traces], headers, interval, endian, code
        )
    }


def su(gathers, folder):
    path = segy(gathers, folder, "little", 5)["paths"]
    path.write_bytes(path.read_bytes()[3600:])
    return {"paths": path}


def npy(gathers, folder):
    names = [f"{n}.npy" for n in range(gathers.sizes["source"])]
    for name, gather in zip(names, gathers.amplitude.values, strict=True):
        np.save(folder / name, np.asfortranarray(gather))
    axes = ",".join(f"{d}={float(gathers[d][0])}:{step(gathers, d)}" for d in ("y", "x", "time"))
    return {
        "paths": f"{folder}/*.npy",
        "axes": axes,
        "sources": source_table(gathers, folder, names),
    }


def npz(gathers, folder, save=np.savez):
    save(folder / "survey.npz", **{name: array.values for name, array in gathers.variables.items()})
    return {"paths": folder / "survey.npz"}


def compressed_npz(gathers, folder):
    return npz(gathers, folder, np.savez_compressed)


def hdf5(gathers, folder):
    with h5py.File(folder / "survey.h5", "w") as file:
        file["vsg/data"] = gathers.amplitude.transpose("time", "source", "x", "y").values
        for name, array in gathers.coords.items():
            file[f"vsg/{name}"] = array.values
    return {"paths": folder / "survey.h5", "axes": "time,source,x,y"}


def netcdf4(gathers, folder, engine="h5netcdf"):
    gathers.to_netcdf(folder / "survey.nc", engine=engine)
    return {"paths": folder / "survey.nc"}


def netcdf3(gathers, folder):
    return netcdf4(gathers, folder, "scipy")


def zarr(gathers, folder):
    for n in range(gathers.sizes["source"]):
        gathers.isel(source=n).to_zarr(folder / f"{n}.zarr", consolidated=False)
    return {"paths": sorted(folder.glob("*.zarr"))}


def specfem(gathers, folder):
    stations, times = {}, [f"{time:.8f} " for time in gathers.time.values]
    for n, name, (x, y), node, trace in each_trace(gathers):
        (run := folder / f"run{n}").mkdir(exist_ok=True)
        (run / "FORCESOLUTION").write_text(f"FORCE 001\nlatorUTM: {y}\nlongorUTM: {x}\ndepth: 0\n")
        lines = (f"{time}{-value:.8E}\n" for time, value in zip(times, trace.tolist(), strict=True))
        (run / f"DB.{name}.BXZ.semv").write_text("".join(lines))
        stations[name] = f"{name} DB {node[1]} {node[0]} 0.0 0.0\n"
    (folder / "STATIONS").write_text("".join(stations.values()))
    return {"paths": folder}


def sac(gathers, folder):
    rows, axis = {}, {"b": float(gathers.time[0]), "delta": step(gathers, "time")}
    for n, name, origin, node, trace in each_trace(gathers):
        header = {"kevnm": f"V{n}", "kstnm": name, "kcmpnm": "ZZ", **axis}
        SACTrace(data=trace.copy(), **header).write(str(folder / f"V{n}_{name}.sac"))
        rows |= {name: node, f"V{n}": origin}
    lines = (f"{name},{x},{y}\n" for name, (x, y) in rows.items())
    (folder / "stations.csv").write_text("station,x,y\n" + "".join(lines))
    return {"paths": folder, "stations": folder / "stations.csv"}


def seg2_bytes(traces, keywords):
    def strings(pairs):
        texts = (f"{key} {value}\0".encode() for key, value in pairs.items())
        joined = b"".join(struct.pack("<H", len(text) + 2) + text for text in texts)
        return joined + bytes(4 - len(joined) % 4 + 4)

    blocks = []
    for trace, own in zip(traces, map(strings, keywords), strict=True):
        sizes = struct.pack("<HHIIB19x", 0x4422, 32 + len(own), 4 * len(trace), len(trace), 4)
        blocks.append(sizes + own + np.asarray(trace, "<f4").tobytes())
    head = struct.pack(
        "<HHHHBccBcc18x", 0x3A55, 1, 4 * len(blocks), len(blocks), 1, b"\0", b"\0", 1, b"\n", b"\0"
    )
    when = strings({"ACQUISITION_DATE": "1/JAN/2026", "ACQUISITION_TIME": "0:00:00"})
    starts = np.cumsum([32 + 4 * len(blocks) + len(when), *map(len, blocks[:-1])])
    return head + starts.astype("<u4").tobytes() + when + b"".join(blocks)


def seg2(gathers, folder):
    axis = {"DELAY": float(gathers.time[0]), "SAMPLE_INTERVAL": round(step(gathers, "time"), 9)}
    for shot in range(gathers.sizes["source"]):
        own = list(each_trace(gathers.isel(source=[shot])))
        keywords = [
            axis | {"SOURCE_LOCATION": "{} {}".format(*a), "RECEIVER_LOCATION": "{} {}".format(*b)}
            for _, _, a, b, _ in own
        ]
        (folder / f"{shot}.dat").write_bytes(seg2_bytes([t[-1] for t in own], keywords))
    return {"paths": folder}


def specfem_su(gathers, folder):
    """It has no way to say that lags start before 0, but SU itself has."""
    for shot in range(gathers.sizes["source"]):
        (run := folder / f"run{shot}").mkdir()
        (run / "Par_file").write_text(f"DT = {step(gathers, 'time'):.9f}d0\n")
        with (run / "0_vz_SU").open("wb") as stream:
            for _, _, origin, node, trace in each_trace(gathers.isel(source=[shot])):
                header = bytearray(240)
                struct.pack_into("<4i", header, 72, *map(round, (*origin, *node)))
                struct.pack_into("<2H", header, 114, len(trace), 50)
                struct.pack_into("<f", header, 184, float(gathers.time[0]))
                stream.write(header + (-trace).astype("<f4").tobytes())
    return {"paths": folder}


WRITERS = [rsf, rsf_by_traces, segy, su, npy, npz, compressed_npz]
WRITERS += [hdf5, netcdf4, netcdf3, zarr, specfem, specfem_su, sac, seg2]

START = obspy.UTCDateTime(2026, 1, 1)


def miniseed(path, *traces):
    """Write traces given as (station, channel, samples, rate, seconds after START)."""
    stream = obspy.Stream()
    for station, channel, samples, rate, delay in traces:
        header = {"network": "XX", "station": station, "channel": channel, "sampling_rate": rate}
        stream += obspy.Trace(np.ascontiguousarray(samples), header | {"starttime": START + delay})
    stream.write(str(path), "MSEED")
    return path


def station_table(folder, positions):
    rows = (f"{name},{x},{y}\n" for name, (x, y) in positions.items())
    (folder / "stations.csv").write_text("station,x,y\n" + "".join(rows))
    return folder / "stations.csv"
