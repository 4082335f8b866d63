"""A seeded campaign that tests what `method: auto` and `method: balanced` claim.

Random models are reduced through the public API. Each result is then read from its HDF5 file and
compared with the full model by dense code that shares nothing with pbmor.
"""
