"""The steps by which `programs` packs a folder into a zipapp that any agent runs.

`listing` chooses the tenant's files. `requirements` reads what they need, and `download` fetches
it by way of `pip_runs` and `pip_for_nodes`. A compiled package is left to the nodes, under its
`import_names`. `archive` writes the zipapp, and `bootstrap` is the part of it that unpacks the
rest on a node.
"""
