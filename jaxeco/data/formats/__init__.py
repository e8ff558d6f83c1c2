"""The files of other programs, each read to a Table."""
