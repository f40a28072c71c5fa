"""What check-ins save and cost, with the real controller, bridge and agents on virtual time.

    python -m benchmarks.sleep idle
    python -m benchmarks.sleep leases [FOLDER...] [--jobs N]
    python -m benchmarks.sleep mesh [SITE --air LINKS] [--radio xbee|slip] [--runs N]

Boards take 1.1 W awake and 0.03 W off, and 60 s to boot. They check in hourly, and their alarms
drift by up to 50 ppm. docs/sleep.md has the results.
"""
