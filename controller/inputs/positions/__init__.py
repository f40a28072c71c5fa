"""A site from a list of positions, however it was saved.

`delimited` and `structured` turn a file into a `Sheet`, `columns` says which column holds what,
and `importing` makes nodes of its rows.
"""
