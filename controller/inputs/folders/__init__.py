"""A folder and its requirements, packed into a zipapp that any agent runs.

`listing` chooses the tenant's files. `requirements` reads what they need, `download` fetches it
by way of `pip_for_nodes`, `diagnosis` explains a failure, and `wheels` opens what came. `archive`
writes the zipapp, and `bootstrap` is the part of it that unpacks the rest on a node.
"""

from controller.inputs.folders.packing import pack_folder

__all__ = ["pack_folder"]
