"""A site from a list of positions, however it was saved.

`delimited`, `structured` and `workbook` turn a file into a `Sheet`, and `columns` says which column
holds what. `coordinates` and `equipment` read the cells, and `importing` makes nodes of the rows.
"""
