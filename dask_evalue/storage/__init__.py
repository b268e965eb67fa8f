"""Where bytes are kept: local folders and object stores, read patiently and written whole."""
