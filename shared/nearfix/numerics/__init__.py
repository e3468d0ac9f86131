"""Compiling, SIMD, the FFT, records' layouts and a small solver. Nothing here knows of radio."""
