"""What a site file amounts to: reach, coverage, weak spots, and a map."""
