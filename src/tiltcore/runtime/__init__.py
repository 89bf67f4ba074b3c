"""Threads, random streams, executors and progress."""
