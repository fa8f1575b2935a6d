"""The one table reader: files as people save them, to keyed rows."""
