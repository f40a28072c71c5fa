"""Users' files to model objects, or to one message that names the place and the cause."""
