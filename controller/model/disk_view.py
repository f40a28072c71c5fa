"""The disk under the state folder, as the status shows it."""

from pydantic import BaseModel


class DiskView(BaseModel):
    free_bytes: int = 0
    used_bytes: int = 0  # by the database
    trouble: str = ""  # a sentence, or empty while all is well
