"""One module for each family of results. Importing this loads Matplotlib."""
