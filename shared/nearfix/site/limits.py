"""The largest station that a site can have."""

MAX_ANTENNAS = 65_536
MAX_SUBCARRIERS = 32_768
MAX_LOOKS = 256
MAX_SAMPLES = 2**20
"""In one snapshot: antennas × subcarriers × looks. In double precision that is half of the API's largest body."""
MAX_HOP = 0.1
"""A look's carrier lies within this share of the site's. Further off, antennas and paths are no longer the same."""
