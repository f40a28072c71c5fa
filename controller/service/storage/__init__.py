"""The state folder: the database, and how changes reach the disk."""
