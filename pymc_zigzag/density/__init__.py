"""The seam at which a chain meets what it samples."""
