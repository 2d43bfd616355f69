"""Compiled programs on disk, so that a new process need not trace, lower or compile them again.

A stale program would give a plausible wrong number. So a key holds everything that can change the
program, and whatever is not known to be described in full has no key.
"""
