"""From one station's snapshot to its paths, or to the places where the user may be."""
