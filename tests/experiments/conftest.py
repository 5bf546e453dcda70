from pathlib import Path

import pytest


def pytest_collection_modifyitems(items):
    """The benchmarks and the papers' scripts run whole, so all their tests are slow."""
    for item in items:
        if item.path.is_relative_to(Path(__file__).parent):
            item.add_marker(pytest.mark.slow)
