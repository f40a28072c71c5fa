"""What controller and agent say to each other: the one definition for both ends."""
