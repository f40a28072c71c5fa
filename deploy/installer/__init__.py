"""What the playbook runs on each machine, with nothing but Debian's Python.

`pack` puts this package and one machine's files in a parcel, which runs as a program. So a machine
has all that it needs before anything changes, and a slow board starts Python a few times in a run,
and not twice for each file.

Each step compares the machine with the parcel and closes the difference. None relies on an earlier
run having finished. A step prints what it has changed, and nothing if nothing.
"""
