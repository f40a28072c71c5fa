"""The paper's tables and figures, from many seeded runs."""
