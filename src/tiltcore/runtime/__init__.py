"""Threads, random streams, executors, progress, files and checkpoints."""
