"""Threads, random streams and the vector instruction set."""
