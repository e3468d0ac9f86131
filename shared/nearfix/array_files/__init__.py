"""NumPy, MATLAB and HDF5 files as named arrays, which are read on demand. Nothing here knows of sites."""
