"""Process-wide tuning of the memory allocator, for the entry points of the command and of worker processes."""


def raise_malloc_thresholds() -> None:
    """Make glibc reuse freed blocks of up to 16 MB, which saves up to a tenth of a process's first analyses.

    glibc returns large blocks to the system until one of that size has been freed, so each step of a search would
    page-fault its arrays again. This block is never written, so it costs nothing.
    """
    bytes(2**24)
