"""Utilities that know nothing of networks: checks, arrays, compiling, chance and threads."""
