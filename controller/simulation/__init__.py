"""Admission on virtual time, and the scenarios to run it on."""
