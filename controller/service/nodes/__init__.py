"""What is known of each node: its reports, its battery, and what keeps it from serving."""
