"""Tables to a Survey: a reader for each kind of data."""
