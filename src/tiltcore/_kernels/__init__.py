"""Compiled kernels. They take and fill arrays, and know nothing of pandas or economics."""
