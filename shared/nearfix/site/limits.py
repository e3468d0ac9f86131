"""The largest station that a site can have."""

MAX_ANTENNAS = 65_536
MAX_SUBCARRIERS = 32_768
MAX_SAMPLES = 2**20
"""In one snapshot: antennas times subcarriers. In double precision that is half of the API's largest body."""
