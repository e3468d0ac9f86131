"""Watches the running site for drift: `watch` follows the stored `fixes`, `store` keeps findings, `alarms` tells."""
