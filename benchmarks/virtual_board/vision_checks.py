"""A board with no internet gets numpy from the boards file, and runs the vision example."""

SITE_KEYS = 'sensors = ["camera"]'
CHECKS = ()
