"""Whether memory stays flat and files stay bounded under lease traffic that never ends.

    python -m benchmarks.soak [crowd | year]

`crowd` has real processes and many nodes; `year` has few nodes, and virtual time. Each fills the
histories that it names, and is judged on what comes after.
"""
