"""The log of a long-running command, as a person reads it on a terminal.

`folding` decides which events make a line, `wording` what a line says, and `handler` when and
how it is written. JSON Lines and the journal never pass through here.
"""
