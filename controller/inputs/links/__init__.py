"""Measured radio links, from CSV or a K7 trace, however it was saved.

`layout` finds the columns, `samples` reads the rows with the help of `values` and `ids`,
`averaging` makes one figure of each link's samples, and `table` keeps those of the site.
"""

from controller.inputs.links.table import links_csv, read_links

__all__ = ["links_csv", "read_links"]
