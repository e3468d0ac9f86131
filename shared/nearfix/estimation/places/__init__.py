"""Stations whose antennas surround the users, and so measure position itself instead of directions."""
