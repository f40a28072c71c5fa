"""The running controller. docs/development.md draws the paths of a request and a report."""
