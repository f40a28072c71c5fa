"""The plugin under the name that release 0.1 gave it."""

from pytest_vsn import pytest_addoption, pytest_runtest_makereport, testbed, vsn_site

__all__ = ["pytest_addoption", "pytest_runtest_makereport", "testbed", "vsn_site"]
