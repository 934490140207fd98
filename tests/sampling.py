"""Implements the marker `quick_sample(count)`: `count` cases of a parametrized test are quick, and the rest slow."""

from collections import defaultdict
from zlib import crc32

import pytest


def mark_unsampled_cases(items):
    """Mark as slow the `items` outside their test's sample. The sample is the same in every run and process."""
    cases_by_test = defaultdict(list)
    for item in items:
        if item.get_closest_marker("quick_sample") and not item.get_closest_marker("slow"):
            cases_by_test[item.parent, item.originalname].append(item)
    for cases in cases_by_test.values():
        (count,) = cases[0].get_closest_marker("quick_sample").args
        # Every nth case of a product of parameters could repeat one parameter's value, so they are ordered by hash.
        for item in sorted(cases, key=lambda case: crc32(case.name.encode()))[count:]:
            item.add_marker(pytest.mark.slow)
