"""How symbols are chosen. All of it is free to change: no file depends on it."""
