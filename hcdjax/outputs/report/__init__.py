"""The report: pictures, charts and the page."""
