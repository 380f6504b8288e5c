"""Commands for the book's authors. Each module runs as ``python -m tools.NAME``."""
