"""A file for each family, which models.pyx registers."""
