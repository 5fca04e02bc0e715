"""Files: models, the catalog, case data and exported results."""
