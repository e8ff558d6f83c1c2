"""Bytes to cells: text, Excel, R, MARK and PRESENCE."""
