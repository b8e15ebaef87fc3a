"""Continuous records in each format, written by ObsPy or by hand from the format's description.

Each writer takes a folder, and the upward motion of each station at RATE from START.
"""

import struct

import google_crc32c
import h5py
import numpy as np
import obspy

from tests.support.format_files import START, miniseed, seg2_bytes

RATE = 250


def miniseed_2(folder, motion):
    miniseed(folder / "nodes", *((name, "DPZ", own, RATE, 0) for name, own in motion.items()))


def miniseed_3_record(name, samples, rate, start):
    name, data = f"FDSN:XX_{name}__H_H_Z".encode(), np.asarray(samples, "<f4").tobytes()
    time = start.ns % 10**9, start.year, start.julday, start.hour, start.minute, start.second
    head = struct.pack("<2sBBIHHBBBBdI", b"MS", 3, 0, *time, 4, rate, len(samples))
    tail = struct.pack("<BBHI", 1, len(name), 0, len(data)) + name + data
    return head + struct.pack("<I", google_crc32c.value(head + bytes(4) + tail)) + tail


def miniseed_3(folder, motion):
    records = (
        miniseed_3_record(name, own[low : low + 333], RATE, START + low / RATE)
        for name, own in motion.items()
        for low in range(0, len(own), 333)
    )
    (folder / "nodes").write_bytes(b"".join(records))


def sac(folder, motion):
    for name, own in motion.items():
        header = {"network": "XX", "station": name, "channel": "DPZ", "sampling_rate": RATE}
        obspy.Trace(own, header | {"starttime": START}).write(str(folder / f"{name}.sac"), "SAC")


def asdf(folder, motion):
    with h5py.File(folder / "nodes.h5", "w") as file:
        file.attrs["file_format"] = "ASDF"
        for name, own in motion.items():
            times = "2026-01-01T00:00:00__2026-01-01T00:00:04"
            samples = file.create_dataset(
                f"Waveforms/XX.{name}/XX.{name}..DPZ__{times}__raw_recording", data=own
            )
            samples.attrs.update(sampling_rate=float(RATE), starttime=START.ns)


def seg2(folder, motion):
    keywords = [{"STATION_CODE": name, "SAMPLE_INTERVAL": 1 / RATE} for name in motion]
    (folder / "nodes").write_bytes(seg2_bytes([-own for own in motion.values()], keywords))


def rg16(folder, motion):
    for name, own in motion.items():
        general = bytearray(32 * 6)  # two general blocks, a channel set and three extended
        general[2:4], general[10:16] = b"\x80\x58", b"\x26\x10\x01\0\0\0"
        general[16], general[22], general[28] = 0x20, 16_000 // RATE, 1
        general[37:39], general[42:44], general[65] = b"\0\3", b"\1\6", 1
        general[46:49], general[144:148] = (2000).to_bytes(3), (2).to_bytes(4)
        content = bytes(general)
        for half, samples in enumerate(np.split(own, 2)):
            header = bytearray(20 + 32 * 3)
            header[9], header[22], header[25], header[40] = 3, 1, int(name), 2
            header[27:30] = len(samples).to_bytes(3)
            header[84:92] = (START.ns // 1000 + half * len(samples) * 10**6 // RATE).to_bytes(8)
            content += header + (-samples).astype(">f4").tobytes()
        (folder / f"{name}.fcnt").write_bytes(content)


RECORD_WRITERS = [miniseed_2, miniseed_3, sac, asdf, seg2, rg16]
