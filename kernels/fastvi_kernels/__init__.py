"""The compiled kernels of fastvi: arrays and scalars in, the caller's buffers out.

Kernels check no bounds. Vectors are contiguous float64 and index arrays are int32. This package
is private to fastvi and may change in any release.
"""
