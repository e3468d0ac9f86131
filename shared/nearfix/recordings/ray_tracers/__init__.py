"""A site and its recording from a ray tracer's own objects, which are read by their attributes and never imported.

Sionna RT and DeepMIMO share the conventions of 3GPP TR 38.901, section 7.1, which `stations` converts.
"""
