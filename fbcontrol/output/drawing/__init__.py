"""Pictures, with Matplotlib and PyVista. Both take long to import, so this is imported late."""
