"""This checkout against a release."""
