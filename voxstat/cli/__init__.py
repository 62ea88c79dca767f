"""The command line. Commands import the libraries only when they run."""
