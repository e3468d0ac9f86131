"""Compiling, SIMD, the FFT and a small solver. Nothing here knows of radio."""
