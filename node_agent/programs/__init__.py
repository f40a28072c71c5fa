"""Tenants' programs on a node: fetched, cached, confined, supervised."""
