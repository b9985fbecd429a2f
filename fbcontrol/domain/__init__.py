"""The distributed mesh: regions, spaces, quality, and locating points."""
