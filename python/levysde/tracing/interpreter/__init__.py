"""Runs a user's bytecode on symbols, follows both arms of each branch, and changes no object.

Bytecode is read in place of source, since a function from a prompt or from ``exec`` has none.
"""
