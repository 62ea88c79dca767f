"""The table's cells and rows."""
