"""The work behind `nearfix feed`: a thread that decodes each source, and one that sends to each station."""
