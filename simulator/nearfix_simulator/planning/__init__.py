"""What to expect of a site before it is built: simulated users all over its area, located by the real loop."""
