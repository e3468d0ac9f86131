"""Recordings: samples of shape (epochs, stations, antennas[, subcarriers]), from the files that people have.

A reader in `formats` lists a file's named arrays without loading them. `selection` picks the samples among them,
`layout` works out their axes from the site, and `side_data` reads the other arrays by the `meanings` of their names.
`alignment` lines up stations that were recorded apart, `truth` matches true positions to the epochs, and a
`Recording` reads a few epochs at a time.
"""

from nearfix.recordings.opening import open_recording
from nearfix.recordings.recording import Recording
from nearfix.recordings.writing import write_recording

__all__ = ["Recording", "open_recording", "write_recording"]
